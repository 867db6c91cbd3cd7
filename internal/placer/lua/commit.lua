-- Runs txns, and returns 1 or 0 for each: it wrote everything, or nothing.
-- ARGV[2] is a random number for the log entry's id, ARGV[3] how many records
-- the log keeps, and the rest are steps of three words, as txn.go makes them.
local results, changes = {}, {}
local ok, written, order, counts = true, {}, {}, {}

local function count(name)
  return counts[name] or tonumber(redis.call('HGET', counters, name) or 0)
end

local function write()
  for _, name in ipairs(order) do
    local text = written[name]
    if text == '' then redis.call('HDEL', records, name) else redis.call('HSET', records, name, text) end
    changes[#changes + 1] = name .. '\n' .. text .. '\n'
  end
  for name, n in pairs(counts) do
    if n == 0 then redis.call('HDEL', counters, name) else redis.call('HSET', counters, name, string.format('%d', n)) end
  end
end

for i = 4, #ARGV, 3 do
  local step, a, b = ARGV[i], ARGV[i + 1], ARGV[i + 2]
  if step == 'end' then
    if ok then write() end
    results[#results + 1] = ok and 1 or 0
    ok, written, order, counts = true, {}, {}, {}
  elseif step == 'add' then
    counts[a] = count(a) + b
  elseif step == 'max' then
    ok = ok and count(a) <= tonumber(b)
  elseif step == 'equal' then
    ok = ok and count(a) == count(b)
  elseif step == 'is' then
    ok = ok and (written[a] or redis.call('HGET', records, a) or '') == b
  elseif step == 'set' then
    if not written[a] then order[#order + 1] = a end
    written[a] = b
  end
end

if #changes > 0 then
  local total = string.match(head, '^%d+') + #changes
  local id = string.format('%d-%s', total, ARGV[2])
  local oldest = string.format('%d', math.max(0, total - ARGV[3]))
  redis.call('XADD', log, 'MINID', '~', oldest, id, 'previous', head, 'changes', table.concat(changes))
  redis.call('HSET', meta, 'format', ARGV[1], 'head', id)
end
return results
