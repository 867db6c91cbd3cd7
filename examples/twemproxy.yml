# A file that twemproxy and ideaproxy both serve, with every key on the same node.
alpha:
  listen: 127.0.0.1:22121
  redis: true
  hash: fnv1a_64
  hash_tag: "{}"
  distribution: ketama
  timeout: 1000
  servers:
    - 127.0.0.1:6381:1 n0
    - 127.0.0.1:6382:1 n1
    - 127.0.0.1:6383:1 n2
    - 127.0.0.1:6384:1 n3
