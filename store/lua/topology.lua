-- Stores the topology as of a log position. statuses is "id status " for each live node.
local function save_topology(json, statuses, at)
  redis.call('DEL', nodes_key)
  guard(nodes_key)
  for id, status in string.gmatch(statuses, '(%S+) (%S+) ') do
    redis.call('HSET', nodes_key, id, status)
  end
  redis.call('HSET', meta, 'topology', json, 'topology_seq', at)
end
