-- A batch of units, from ARGV[first] on: the count of buckets as the caller knew it, a
-- note for each unit with a comma after it, each unit's bucket, and then the units.
-- Lua is slow at naming buckets, so it redoes only those that have split since.
local function batch(first)
  local args, known, note = ARGV, tonumber(ARGV[first]), string.gmatch(ARGV[first + 1], '[^,]+')
  local at = first + 1
  local count = (#args - at) / 2
  local trusted, stale = known <= buckets and buckets - known <= count, {}
  for index = known, trusted and buckets - 1 or 0 do
    stale[bucket_at(index - greatest_power_of_two(index))] = true
  end
  if guarded and trusted then
    for from = at + 1, at + count, 1000 do -- unpack has a limit
      local to = math.min(from + 999, at + count)
      require_whole(call('EXISTS', unpack(args, from, to)) == to - from + 1)
    end
  end
  return function()
    at = at + 1
    local bucket, unit = args[at], args[at + count]
    if not unit then return nil end
    if stale[bucket] or not trusted then
      bucket = bucket_of(unit)
      require_key(bucket)
    end
    return bucket, unit, note()
  end
end

local function answer(words)
  return format('%d %d ', buckets, writes) .. table.concat(words, ' ')
end
