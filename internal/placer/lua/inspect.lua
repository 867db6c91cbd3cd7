-- Returns the head of the log, unless the server could drop what it is given.
local memory = redis.call('INFO', 'memory')
local policy = string.match(memory, '\nmaxmemory_policy:(allkeys%S*)')
if policy and not string.find(memory, '\nmaxmemory:0\r', 1, true) then
  return redis.error_reply('REFUSED it may evict placements (maxmemory-policy ' .. policy .. '); set noeviction there')
end
return head
