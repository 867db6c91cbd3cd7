version: "2"

run:
  tests: true
  build-tags: [clients]
  allow-parallel-runners: true

linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
  settings:
    # The direction of imports. A rule denies a prefix, apart from the longer ones that it allows.
    depguard:
      rules:
        product:
          files: ["$all", "!${base-path}/internal/testutil/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/ideaproxy/ideaproxy/internal/testutil
              desc: test rigs are for tests
        public:
          files: ["${base-path}/{cluster,redisplacer,router,store}/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/ideaproxy/ideaproxy/internal
              desc: a public package imports nothing internal
        leaves:
          files: ["${base-path}/{cluster,router,store}/**", "${base-path}/internal/{httpguard,poll,printable,redisproc,resp,twem,wakeup}/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/ideaproxy/ideaproxy/
              desc: this package imports nothing of ideaproxy
        foundations:
          files: ["${base-path}/internal/{balance,command,config,group,keycopy,node,placer,seal,stats,statsport}/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/ideaproxy/ideaproxy/internal
              desc: this package may not link the mover, the pool or the proxy
          allow:
            - github.com/ideaproxy/ideaproxy/internal/balance
            - github.com/ideaproxy/ideaproxy/internal/command
            - github.com/ideaproxy/ideaproxy/internal/config
            - github.com/ideaproxy/ideaproxy/internal/group$
            - github.com/ideaproxy/ideaproxy/internal/httpguard
            - github.com/ideaproxy/ideaproxy/internal/keycopy
            - github.com/ideaproxy/ideaproxy/internal/node
            - github.com/ideaproxy/ideaproxy/internal/poll
            - github.com/ideaproxy/ideaproxy/internal/printable
            - github.com/ideaproxy/ideaproxy/internal/resp
            - github.com/ideaproxy/ideaproxy/internal/seal
            - github.com/ideaproxy/ideaproxy/internal/stats$
            - github.com/ideaproxy/ideaproxy/internal/twem
            - github.com/ideaproxy/ideaproxy/internal/wakeup
        mover:
          files: ["${base-path}/internal/mover/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/ideaproxy/ideaproxy/internal
              desc: the mover is below the pool and the proxy
          allow:
            - github.com/ideaproxy/ideaproxy/internal/group$
            - github.com/ideaproxy/ideaproxy/internal/keycopy
            - github.com/ideaproxy/ideaproxy/internal/mover
            - github.com/ideaproxy/ideaproxy/internal/node
            - github.com/ideaproxy/ideaproxy/internal/printable
            - github.com/ideaproxy/ideaproxy/internal/resp
            - github.com/ideaproxy/ideaproxy/internal/seal
            - github.com/ideaproxy/ideaproxy/internal/twem
            - github.com/ideaproxy/ideaproxy/internal/wakeup
        mover-protocol:
          files: ["${base-path}/internal/mover/{env,keyspace,protocol,report}/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/ideaproxy/ideaproxy/internal/mover
              desc: the protocol knows no job
          allow:
            - github.com/ideaproxy/ideaproxy/internal/mover/env
            - github.com/ideaproxy/ideaproxy/internal/mover/keyspace
            - github.com/ideaproxy/ideaproxy/internal/mover/report
        mover-callers:
          files: ["$all", "!${base-path}/internal/mover/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/ideaproxy/ideaproxy/internal/mover/
              desc: use package mover
        pool:
          files: ["${base-path}/internal/pool/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/ideaproxy/ideaproxy/internal
              desc: the pool is below the proxy
          allow:
            - github.com/ideaproxy/ideaproxy/internal/balance
            - github.com/ideaproxy/ideaproxy/internal/config
            - github.com/ideaproxy/ideaproxy/internal/group$
            - github.com/ideaproxy/ideaproxy/internal/mover
            - github.com/ideaproxy/ideaproxy/internal/node
            - github.com/ideaproxy/ideaproxy/internal/pool
            - github.com/ideaproxy/ideaproxy/internal/printable
            - github.com/ideaproxy/ideaproxy/internal/resp
            - github.com/ideaproxy/ideaproxy/internal/seal
            - github.com/ideaproxy/ideaproxy/internal/wakeup
        proxy:
          files: ["${base-path}/internal/proxy/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/ideaproxy/ideaproxy/internal
              desc: the proxy is below its admin API and its reports
          allow:
            - github.com/ideaproxy/ideaproxy/internal/command
            - github.com/ideaproxy/ideaproxy/internal/config
            - github.com/ideaproxy/ideaproxy/internal/mover
            - github.com/ideaproxy/ideaproxy/internal/node
            - github.com/ideaproxy/ideaproxy/internal/poll
            - github.com/ideaproxy/ideaproxy/internal/pool
            - github.com/ideaproxy/ideaproxy/internal/proxy
            - github.com/ideaproxy/ideaproxy/internal/resp
            - github.com/ideaproxy/ideaproxy/internal/stats$
        proxy-core:
          files: ["${base-path}/internal/proxy/{backend,buffer,client,event,flow,hold,listener,reply}/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/ideaproxy/ideaproxy/internal/proxy
              desc: this package is below the clients and the connections to nodes
          allow:
            - github.com/ideaproxy/ideaproxy/internal/proxy/buffer
            - github.com/ideaproxy/ideaproxy/internal/proxy/event
            - github.com/ideaproxy/ideaproxy/internal/proxy/flow
            - github.com/ideaproxy/ideaproxy/internal/proxy/hold
            - github.com/ideaproxy/ideaproxy/internal/proxy/reply
        proxy-route:
          files: ["${base-path}/internal/proxy/route/**", "!$test"]
          list-mode: lax
          deny:
            - pkg: github.com/ideaproxy/ideaproxy/internal/proxy
              desc: routing knows no family of commands
          allow:
            - github.com/ideaproxy/ideaproxy/internal/proxy/backend
            - github.com/ideaproxy/ideaproxy/internal/proxy/buffer
            - github.com/ideaproxy/ideaproxy/internal/proxy/client
            - github.com/ideaproxy/ideaproxy/internal/proxy/event
            - github.com/ideaproxy/ideaproxy/internal/proxy/flow
            - github.com/ideaproxy/ideaproxy/internal/proxy/hold
            - github.com/ideaproxy/ideaproxy/internal/proxy/reply
    gocritic:
      disabled-checks:
        - ifElseChain
  exclusions:
    presets:
      - std-error-handling # Close, Flush, fmt.Fprint, os.Remove

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
