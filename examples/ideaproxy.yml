# One pool over four nodes. docs/configuration.md describes every key.
alpha:
  listen: 127.0.0.1:22121
  redis: true
  distribution: idea
  directory: redis://127.0.0.1:6390   # remembers which node holds each key
  hash_tag: "{}"                      # {user1}:name and {user1}:cart share a node
  timeout: 1000                       # milliseconds to wait for a node
  servers:                            # host:port:weight name
    - 127.0.0.1:6381:1 n0
    - 127.0.0.1:6382:1 n1
    - 127.0.0.1:6383:1 n2
    - 127.0.0.1:6384:1 n3
