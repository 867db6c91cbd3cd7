-- Takes a batch whose notes are the node to claim each unit for, or 0.
-- Returns the log position and each entry, with '+' for a claim that won.
-- ARGV[2] is '1' if the caller allows for a rebuild.
local rebuilding = ready ~= '1'
if rebuilding and ARGV[2] ~= '1' then return redis.error_reply('REBUILDING directory') end
local out, n, claimed = {seq}, 1, false
for bucket, unit, proposal in batch(3) do
  local claims, entry = status[proposal] == 'open' or rebuilding and status[proposal] == 'closed', '+'
  if claims and call('HSETNX', bucket, unit, proposal) == 1 then
    entries = entries + 1
  else
    local value = call('HGET', bucket, unit)
    local meaning = effective[value]
    if meaning == '0' and claims then
      call('HSET', bucket, unit, proposal)
    else
      entry = meaning
      if meaning ~= '0' and meaning ~= value then call('HSET', bucket, unit, meaning) end
    end
  end
  claimed = claimed or entry == '+'
  n = n + 1
  out[n] = entry
end
if claimed then save_table() end
return answer(out)
