-- Tries every command that the other scripts use, some of which they seldom reach.
-- It answers with each one that failed and its error, as Redis may not name the command.
local hash, sorted, plain = KEYS[1], KEYS[2], KEYS[3]
local failures = {}

for _, command in ipairs({
  -- TIME comes first, because Redis before 5.0 allows no write after it.
  {'time'},
  {'set', plain, 1, 'EX', 60}, {'get', plain}, {'del', plain},
  {'hset', hash, 'a', 1}, {'pexpire', hash, 60000}, {'hget', hash, 'a'}, {'hdel', hash, 'a'},
  {'zadd', sorted, 1, 'a'}, {'pexpire', sorted, 60000}, {'zrangebyscore', sorted, 0, 1}, {'zrem', sorted, 'a'},
}) do
  local reply = redis.pcall(unpack(command))
  if type(reply) == 'table' and reply.err then
    table.insert(failures, command[1])
    table.insert(failures, reply.err)
  end
end
return failures
