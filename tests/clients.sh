#!/usr/bin/env bash
# TLS and HTTP/2 as real clients speak them: curl, h2load and Chromium, on loopback.
# Usage: tests/clients.sh RERAIL
set -euo pipefail
rerail=$(realpath "$1")
folder=$(mktemp -d)
cd "$folder"

openssl req -x509 -nodes -newkey rsa:2048 -subj /CN=localhost -addext subjectAltName=DNS:localhost \
  -keyout key.pem -out cert.pem 2>/dev/null
# shellcheck disable=SC2016
echo 'RewriteRule ^/old/(.*)$ /new/$1/%{SERVER_PROTOCOL}' >rewrite.config
head -c 900000 /dev/zero | tr '\0' x >upload
: >log
"$rerail" serve --rules rewrite.config --upstream echo --listen-tls 127.0.0.1:0 --cert cert.pem --key key.pem 2>log &
proxy=$!
trap 'kill $proxy; rm -rf "$folder"' EXIT
timeout 20 sh -c 'until grep -q "listening on" log; do sleep 0.05; done'
url=https://localhost:$(sed -n 's/.*listening on .*://p' log)/old/page

# Usage: expect NAME TEXT COMMAND...
expect() {
  local name=$1 text=$2
  shift 2
  timeout 60 "$@" >said 2>errors || true
  grep -qF -- "$text" said || { echo "FAIL $name: no '$text' in:" && head -c 2000 said errors && exit 1; }
  echo "ok   $name"
}

curl=(curl --silent --show-error --noproxy '*' --cacert cert.pem)
expect 'curl, HTTP/1.1 over TLS 1.2' 'GET /new/page/HTTP/1.1 ' "${curl[@]}" --http1.1 --tls-max 1.2 "$url"
expect 'curl, HTTP/2' 'GET /new/page/HTTP/2.0 ' "${curl[@]}" --http2 "$url"
expect 'curl, HTTP/2 upload' 'Content-Length: 900000' "${curl[@]}" --http2 --data-binary @upload "$url"
expect 'h2load' 'status codes: 4000 2xx' h2load -n 4000 -c 4 -m 32 "$url"

chromium=(chromium --headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
  --disable-component-update --disable-sync --no-proxy-server --ignore-certificate-errors --user-data-dir=profile)
[ "$(id -u)" != 0 ] || chromium+=(--no-sandbox)
expect 'Chromium' 'GET /new/page/HTTP/2.0 ' "${chromium[@]}" --dump-dom "$url"
