-- The entries, in a table that grows by linear hashing: one bucket splits at
-- a time, so each stays small enough for Redis's compact encoding.
require_generation()
require_key(nodes_key)
local PER_BUCKET = 28
local GUARD_STEP = 4096 -- buckets guarded in one call, which holds up every other
local SPLIT_STEP = 512 -- likewise, buckets split ahead of need
local MAX_NOTES = 1000000
local call, format, sub, tonumber = redis.call, string.format, string.sub, tonumber -- locals are faster
buckets, entries, writes = tonumber(buckets), tonumber(entries), tonumber(writes or 0)
local bucket_format = string.gsub(prefix, '%%', '%%%%') .. generation .. ':%d'

local function greatest_power_of_two(n)
  return 2 ^ (select(2, math.frexp(n)) - 1)
end
local low = greatest_power_of_two(buckets)

local function bucket_at(index)
  return format(bucket_format, index)
end

-- Only for an empty table. In a guarded format it may stop short of count.
local function resize(count)
  if version ~= '1' then
    count = math.min(count, buckets + GUARD_STEP)
    for index = buckets, count - 1 do guard(bucket_at(index)) end
  end
  buckets, low = count, greatest_power_of_two(count)
end

-- A Lua number cannot hold a whole unit, but it can hold its last 15 digits.
local function bucket_of(unit)
  local index = tonumber(sub(unit, -15)) % (2 * low)
  return format(bucket_format, index < buckets and index or index - low)
end

local function split()
  local from, fields, pairs_moved = bucket_at(buckets - low), {}, {}
  local all = call('HGETALL', from)
  require_whole(#all > 0)
  guard(bucket_at(buckets))
  for i = 1, #all, 2 do
    if all[i] ~= GUARD and tonumber(sub(all[i], -15)) % (2 * low) == buckets then
      local n = #fields + 1
      fields[n], pairs_moved[2 * n - 1], pairs_moved[2 * n] = all[i], all[i], all[i + 1]
    end
  end
  for first = 1, #fields, 1000 do -- unpack has a limit
    local last = math.min(first + 999, #fields)
    call('HSET', bucket_at(buckets), unpack(pairs_moved, 2 * first - 1, 2 * last))
    call('HDEL', from, unpack(fields, first, last))
  end
  buckets = buckets + 1
  if buckets == 2 * low then low = buckets end
end

-- The count of writes only rises, so a caller that sees it fall knows that the directory was set back.
local function save_table()
  while entries > buckets * PER_BUCKET do split() end
  writes = writes + 1
  call('HSET', meta, 'buckets', buckets, 'entries', entries, 'writes', writes)
end

local function end_watch()
  watch = false
  call('HDEL', meta, 'watch')
  call('UNLINK', watched_key)
end

-- While a regroup walks the entries, it must hear of each unit that may be put off its plan behind it.
local function note_unplanned(unit)
  call('HSET', watched_key, unit, 1)
  if call('HINCRBY', meta, 'notes', 1) >= MAX_NOTES then end_watch() end
end

-- memo makes a table that works out each of its values once.
local function memo(compute)
  return setmetatable({}, {__index = function(known, key)
    known[key] = compute(key)
    return known[key]
  end})
end

-- A node is 'open' to claims, 'closed', or 'gone'.
local status = memo(function(node)
  return node ~= '0' and call('HGET', nodes_key, node) or 'gone'
end)

-- What a stored value means to a user of its unit. '0' is absent, as is the
-- entry of a node that is gone, and a sweep's mark gives way to any use.
-- A rebuild's mark ends with the rebuild.
local effective = memo(function(value)
  if not value then return '0' end
  local node, pin, mark = string.match(value, '^(%d+)(p?)(%a?)')
  if mark ~= '' and mark ~= 's' and (mark ~= 'u' or ready ~= '1') then return value end
  if status[node] == 'gone' then return '0' end
  return mark == '' and value or node .. pin
end)
