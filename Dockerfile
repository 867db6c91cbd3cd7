# docker build --build-arg VERSION="$(scripts/version)" -t ideaproxy .
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY . .
ARG TARGETARCH VERSION
RUN CGO_ENABLED=0 GOARCH=$TARGETARCH go build -trimpath -ldflags "-s -w -X main.stamp=$VERSION" -o /out/ideaproxy ./cmd/ideaproxy

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/ideaproxy /usr/bin/
USER 65532:65532
EXPOSE 22121 22280
ENTRYPOINT ["/usr/bin/ideaproxy"]
CMD ["-c", "/etc/ideaproxy/ideaproxy.yml", "--stats-addr", "127.0.0.1", "--admin-addr", ":22280"]
