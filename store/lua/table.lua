-- The entries, in a table that grows by linear hashing: one bucket splits at
-- a time, so each stays small enough for Redis's compact encoding.
require_generation()
local PER_BUCKET = 40
local stored_entries = entries
buckets, entries = tonumber(buckets), tonumber(entries)
local bucket_prefix = prefix .. generation .. ':'
local low = 2 ^ (select(2, math.frexp(buckets)) - 1) -- the greatest power of two in buckets

-- A Lua number cannot hold a whole unit, but it can hold 15 digits.
local function hash(unit)
  return math.abs(tonumber(string.sub(unit, -15)))
end

local function bucket_at(index)
  return bucket_prefix .. string.format('%d', index)
end

local function bucket_of(unit)
  local index = hash(unit) % (2 * low)
  return bucket_at(index < buckets and index or index - low)
end

local function split()
  local from, fields, pairs_moved = bucket_at(buckets - low), {}, {}
  local all = redis.call('HGETALL', from)
  for i = 1, #all, 2 do
    if hash(all[i]) % (2 * low) == buckets then
      local n = #fields + 1
      fields[n], pairs_moved[2 * n - 1], pairs_moved[2 * n] = all[i], all[i], all[i + 1]
    end
  end
  for first = 1, #fields, 1000 do -- unpack has a limit
    local last = math.min(first + 999, #fields)
    redis.call('HSET', bucket_at(buckets), unpack(pairs_moved, 2 * first - 1, 2 * last))
    redis.call('HDEL', from, unpack(fields, first, last))
  end
  buckets = buckets + 1
  if buckets == 2 * low then low = buckets end
end

local function save_table()
  if entries == tonumber(stored_entries) then return end
  while entries > buckets * PER_BUCKET do split() end
  redis.call('HSET', meta, 'buckets', buckets, 'entries', entries)
end

-- A node is 'open' to claims, 'closed', or 'gone'.
local statuses = {['0'] = 'gone'}
local function status(node)
  statuses[node] = statuses[node] or redis.call('HGET', nodes_key, node) or 'gone'
  return statuses[node]
end

-- What a stored value means to a user of its unit. '0' is absent, as is the
-- entry of a node that is gone, and a sweep's mark gives way to any use.
local function effective(value)
  if not value then return '0' end
  local node, pin, mark = string.match(value, '^(%d+)(p?)(%a?)')
  if mark ~= '' and mark ~= 's' then return value end
  if status(node) == 'gone' then return '0' end
  return mark == '' and value or node .. pin
end
