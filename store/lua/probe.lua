-- Tries each command that the scripts use, and returns the names of those that fail.
allow_when_full()
local hash, stream, text = prefix .. 'probe:hash', prefix .. 'probe:stream', prefix .. 'probe:text'
local missing = {}
for _, command in ipairs({
  {'HSET', hash, 'f', 1}, {'HSETNX', hash, 'f', 1}, {'HINCRBY', hash, 'f', 1}, {'HGET', hash, 'f'},
  {'HEXISTS', hash, 'f'}, {'HGETALL', hash}, {'HVALS', hash},
  {'XADD', stream, 'MINID', 0, '*', 'f', 1}, {'XRANGE', stream, '-', '+'}, {'XREAD', 'STREAMS', stream, 0},
  {'SET', text, 1}, {'GET', text}, {'INCRBY', text, 1}, {'EXPIRE', text, 1}, {'PEXPIRE', text, 1000}, {'PTTL', text},
  {'EXISTS', text}, {'SCAN', 0, 'COUNT', 1}, {'UNLINK', hash, stream, text}, {'DEL', hash, stream, text},
}) do
  local reply = redis.pcall(unpack(command))
  if type(reply) == 'table' and reply.err then
    missing[#missing + 1] = command[1] == 'XADD' and 'XADD with MINID' or command[1]
  end
end
return missing
