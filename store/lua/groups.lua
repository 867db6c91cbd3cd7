-- Writes one record of the table of groups, as of a log position.
local function save_groups(op, record, new_grouping, regrouped_to, at)
  if op == 'replace' then
    end_watch()
    call('UNLINK', groups_key)
    -- The run id goes to a field of its own, so that the scripts of earlier formats all fail.
    call('HSET', meta, 'version', 3, 'server3', run_id_3 or run_id_2, 'grouping', new_grouping)
    call('HDEL', meta, 'server')
    if regrouped_to ~= '0' then call('HSET', meta, 'unit_bits', 64, 'regrouped_to', regrouped_to) end
  end
  call('XADD', groups_key, at .. '-0', 'record', record)
  call('HSET', meta, 'groups_seq', at)
end
