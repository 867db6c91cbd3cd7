-- ARGV[2] is the caller's log position. Returns the state, with the topology
-- if that changed since, and then the position, units and nodes of each later record.
require_generation()
require_key(nodes_key)
require_key(proxies_key)
local after = tonumber(ARGV[2])
local changed = tonumber(redis.call('HGET', meta, 'topology_seq')) > after
local serving = serves()
local unattended = redis.call('EXISTS', lease_key) == 0 and (serving == '0' or redis.call('HEXISTS', meta, 'journal') == 1)
local out = {seq, ready, entries, unattended and '1' or '0', changed and redis.call('HGET', meta, 'topology') or '',
  version, guarded or '0', writes or '0', serving}
local records = redis.call('XRANGE', log_key, string.format('%d', after + 1), '+')
-- Without the last record, a proxy would acknowledge a barrier that it has not passed.
require_whole(#records > 0 or tonumber(seq) <= math.max(after, 1))
for _, record in ipairs(records) do
  local n = #out
  out[n + 1], out[n + 2], out[n + 3] = string.match(record[1], '^%d+'), record[2][2], record[2][4]
end
return out
