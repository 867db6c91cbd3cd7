-- Every script starts with this. KEYS[1] is the pool's meta hash; its other
-- keys share that hash tag. ARGV[1] is the generation the caller knows.
local meta = KEYS[1]
local prefix = string.sub(meta, 1, -#'meta' - 1)
local nodes_key, log_key = prefix .. 'nodes', prefix .. 'log'
local proxies_key, lease_key = prefix .. 'proxies', prefix .. 'lease'
local moved_key, scanning_key = prefix .. 'moved', prefix .. 'scanning'
local groups_key, watched_key = prefix .. 'groups', prefix .. 'watched'
local MOVES_KEPT = 16384

local function info(section, field)
  local text = redis.call('INFO', section)
  local _, last = string.find(text, '\n' .. field .. ':', 1, true)
  return string.match(text, '^[^\r]*', last + 1)
end

local generation, seq, ready, buckets, entries, version, guarded, writes, run_id_1, run_id_2, run_id_3, grouping, watch =
  unpack(redis.call('HMGET', meta, 'generation', 'seq', 'ready', 'buckets', 'entries',
    'version', 'guarded', 'writes', 'run_id', 'server', 'server3', 'grouping', 'watch'))

-- Another run_id means a restart or a failover, which may have lost writes.
-- Asking here, not when dialling, also covers a cluster's open connections.
-- Each format keeps it in another field, so that the scripts of earlier ones all fail.
local intact = (run_id_3 or run_id_2 or run_id_1) == info('server', 'run_id')

local function require_generation()
  if not intact or generation ~= ARGV[1] then error('STALE generation') end
end

-- '1' once proxies may serve from the generation, which can be before its rebuild has ended.
local function serves()
  return ready == '1' and '1' or redis.call('HGET', meta, 'serving') or '0'
end

-- Appends what there is of a table of groups to a reply.
local function add_table_state(out)
  local stored, n = redis.call('HMGET', meta, 'groups_seq', 'regrouped_to'), #out
  out[n + 1], out[n + 2], out[n + 3] = grouping or '', stored[1] or '0', stored[2] or '0'
  return tonumber(out[n + 2])
end

local function require_entries()
  if grouping == 'grouped' then error('REBUILDING into groups') end
end

local function end_generation()
  redis.call('HDEL', meta, 'run_id', 'server', 'server3')
end

-- In a guarded directory every hash has the field GUARD, so none is ever empty.
-- One that is missing was evicted or deleted, and "absent" would be a wrong answer.
local GUARD = ''

local function require_whole(whole)
  if guarded and not whole then
    end_generation()
    error('STALE generation')
  end
end

local function require_key(key)
  if guarded then require_whole(redis.call('EXISTS', key) == 1) end
end

local function guard(key)
  if version ~= '1' then redis.call('HSET', key, GUARD, '') end
end

-- A full Redis refuses only a script's first write, and never a deletion.
-- Scripts that a sweep needs call this, so that it can still free memory.
local function allow_when_full()
  redis.call('HDEL', meta, '')
end
