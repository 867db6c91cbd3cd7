-- ARGV[2] is the caller's log position. Returns the state, with the topology
-- if that changed since, and then the position, units and nodes of each later record.
require_generation()
local after = tonumber(ARGV[2])
local changed = tonumber(redis.call('HGET', meta, 'topology_seq')) > after
local unattended = redis.call('EXISTS', lease_key) == 0 and (ready ~= '1' or redis.call('HEXISTS', meta, 'journal') == 1)
local out = {seq, ready, entries, unattended and '1' or '0', changed and redis.call('HGET', meta, 'topology') or ''}
for _, record in ipairs(redis.call('XRANGE', log_key, string.format('%d', after + 1), '+')) do
  local n = #out
  out[n + 1], out[n + 2], out[n + 3] = string.match(record[1], '^%d+'), record[2][2], record[2][4]
end
return out
