PKG ?= ./...
SOAK ?= 10m
# make test POOL=grouped; likewise soak and clients
POOL ?= per-key
export IDEAPROXY_POOL ?= $(POOL)
VERSION ?= $(shell scripts/version)
TARGETS ?= linux-amd64 linux-arm64 darwin-amd64 darwin-arm64

.PHONY: build dist dist-check demo test lint soak soak-faults soak-moves soak-explorer bench redis clients

build:
	CGO_ENABLED=0 go build -ldflags '-X main.stamp=$(VERSION)' -o bin/ideaproxy ./cmd/ideaproxy

# make dist TARGETS=linux-arm64 VERSION=1.2.0
dist:
	packaging/dist '$(VERSION)' $(TARGETS)

dist-check: redis
	packaging/check

# make demo ARGS=--once
demo: redis build
	bin/ideaproxy demo $(ARGS)

# Every process built with -race would otherwise sleep for a second as it exits.
test: redis
	GORACE=atexit_sleep_ms=0 go test -race $(PKG)

# make lint PKG=./router/...
lint:
	@scripts/golangci-lint run $(PKG)

soak: soak-faults soak-moves soak-explorer

soak-faults: redis
	IDEAPROXY_SOAK=$(SOAK) go test -race -count=1 -timeout 0 -run 'TestFaultRun|TestRacing|TestReshape' -v ./e2e

# These two run without -race, which would double their time. Their samples in `make test` have it.
soak-moves: redis
	IDEAPROXY_SOAK=1 go test -count=1 -timeout 1h -run TestABusyTag -v ./internal/mover

soak-explorer: redis
	IDEAPROXY_SOAK=1 go test -count=1 -timeout 8h -run TestInterleavings -v ./e2e/explorer

# make bench ARGS="--work get-16"
bench: redis
	@scripts/need nutcracker
	go run ./bench proxy $(ARGS)

redis:
	@scripts/need redis-server redis

# make clients PYTHON=/path/to/venv/bin/python
clients: PYTHON ?= /usr/bin/python3
clients: redis clients/node_modules/.package-lock.json
	@clients/need-python $(PYTHON)
	PYTHON=$(PYTHON) go test -tags clients -count=1 ./clients

clients/node_modules/.package-lock.json: clients/package-lock.json
	@scripts/need npm node
	cd clients && npm ci --ignore-scripts --no-audit --no-fund
