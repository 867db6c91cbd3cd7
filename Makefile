PKG ?= ./...

.PHONY: build demo test lint soak redis

build:
	CGO_ENABLED=0 go build -o bin/ideaproxy ./cmd/ideaproxy

# make demo ARGS=--once
demo: redis build
	bin/ideaproxy demo $(ARGS)

test: redis
	go test -race $(PKG)

# make lint PKG=./router/...
lint:
	@scripts/golangci-lint run $(PKG)

soak: redis
	IDEAPROXY_SOAK=10m go test -race -timeout 30m -run TestFaultRun -v ./e2e

redis:
	@scripts/need redis-server redis
