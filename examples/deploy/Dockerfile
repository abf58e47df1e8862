# From the repository's root: docker build -f examples/deploy/Dockerfile -t rerail .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /source/target/release/rerail /usr/bin/rerail
USER 65532:65532
EXPOSE 8080 9090
ENTRYPOINT ["rerail"]
CMD ["serve", "--config", "/etc/rerail/rerail.toml", "--watch"]
