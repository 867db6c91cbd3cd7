-- The lease key only says when to try for a new token. Safety rests on the token.
require_generation()
allow_when_full()
local op, token, ttl = ARGV[2], ARGV[3], ARGV[4]
if op == 'acquire' then
  -- The first to be refused goes next, so that a long job cannot starve a short one.
  local next_key, caller = prefix .. 'next', ARGV[3]
  local our_turn = (redis.call('GET', next_key) or caller) == caller
  if not our_turn or redis.call('EXISTS', lease_key) == 1 then
    if our_turn then redis.call('SET', next_key, caller, 'PX', 50) end
    return redis.error_reply('LEASED to another mover')
  end
  redis.call('DEL', next_key)
  token = string.format('%d', redis.call('HINCRBY', meta, 'token', 1))
  redis.call('HSET', meta, 'step', 0)
  redis.call('SET', lease_key, token, 'PX', ttl)
  local stored = redis.call('HMGET', meta, 'topology', 'journal')
  local out = {token, ready, stored[1], stored[2] or '', version, guarded or '0', serves()}
  add_table_state(out)
  return out
end
if redis.call('HGET', meta, 'token') ~= token then return redis.error_reply('DEPOSED by a later mover') end
if op == 'renew' then
  redis.call('SET', lease_key, token, 'PX', ttl)
else
  redis.call('HINCRBY', meta, 'token', 1) -- refuses whatever of ours is still on its way
  redis.call('DEL', lease_key)
end
return {}
