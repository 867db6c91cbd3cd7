-- Gives the turn named ARGV[2] to ARGV[3] for ARGV[4] ms, unless another has it.
require_generation()
local key = prefix .. 'turn:' .. ARGV[2]
if (redis.call('GET', key) or ARGV[3]) ~= ARGV[3] then return 0 end
allow_when_full()
redis.call('SET', key, ARGV[3], 'PX', ARGV[4])
return 1
