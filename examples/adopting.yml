# twemproxy.yml, ready for `ideaproxy adopt`. See docs/migrating.md.
alpha:
  listen: 127.0.0.1:22121
  redis: true
  hash: fnv1a_64
  hash_tag: "{}"
  distribution: idea                  # was ketama
  adopt_from: ketama                  # new: the ring that the keys lie on
  directory: redis://127.0.0.1:6390   # new: a Redis that is not one of the servers
  timeout: 1000
  servers:
    - 127.0.0.1:6381:1 n0
    - 127.0.0.1:6382:1 n1
    - 127.0.0.1:6383:1 n2
    - 127.0.0.1:6384:1 n3
