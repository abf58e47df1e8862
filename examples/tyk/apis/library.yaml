# rerail serve --rules examples/tyk/apis --sessions examples/tyk/sessions.json
# It expects an upstream on port 8081; `rerail serve --listen 127.0.0.1:8081 --upstream echo` is one.
openapi: 3.0.3
info: {title: Library, version: 1.0.0}
paths:
  /books/{id}:
    get: {operationId: getBook}
components:
  securitySchemes:
    card: {type: apiKey, in: header, name: X-Card}
security:
  - card: []
x-tyk-api-gateway:
  info: {id: library, name: Library, state: {active: true}}
  upstream: {url: "http://127.0.0.1:8081/v2"}
  server:
    listenPath: {value: /library/, strip: true}
    authentication:
      enabled: true
      stripAuthorizationData: true
      securitySchemes: {card: {enabled: true}}
  middleware:
    operations:
      getBook:
        urlRewrite:
          enabled: true
          pattern: /books/(\d+)
          rewriteTo: /catalogue?book=$1&branch=$tyk_meta.branch
          triggers:
            - condition: all
              rules:
                - {in: query, name: year, pattern: '^19\d\d$'}
              rewriteTo: tyk://archive/$tyk_context.trigger-0-year-0/$1
