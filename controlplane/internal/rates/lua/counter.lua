-- Loads a counter and brings it up to date, in the manner of counter.go. Nothing
-- is written before finish.
local clock = redis.call('TIME')
local now_us = clock[1] * 1e6 + clock[2]

-- The leases that this run has changed, by proxy. False is a forgotten one.
local changed = {}

local function read(field)
  local packed = redis.call('HGET', STATE_KEY, field)
  return packed and cmsgpack.unpack(packed)
end

local function lease_of(proxy)
  if changed[proxy] ~= nil then return changed[proxy] end
  return read('lease:' .. proxy)
end

-- A confined bucket has `true` in place of its counter. The first release would look for
-- the level in the wrong key, and this makes its scripts fail before they write.
local counter = read('counter')
local forbidden = CONFINED_KEY and not LEVEL_KEY
local confined = counter == true or (forbidden and not counter)
if confined then
  counter, LEVEL_KEY = read('confined'), CONFINED_KEY
elseif forbidden then
  return redis.error_reply("ERR the bucket's level is outside allot:")
end
if not counter then
  if not capped then return {SETTLED, 0, 0, 0, 0, 0, 0, 0} end
  counter = {max = request.max, capacity = request.capacity, span_us = request.span_us, lent = 0, next_recall_us = 0}
  counter.carries_debt = request.carries_debt or nil
end
local tally = new_tally(counter, now_us)

local function expire(proxy, lease)
  if lease and lease.held > 0 then
    tally.commit(lease.held, lease.due_us)
    counter.lent = counter.lent - lease.held
    lease.held, lease.presumed = 0, lease.presumed + lease.held
    lease.due_us = lease.due_us + SEQUENCE_MEMORY_US
  end
  changed[proxy] = lease and lease.due_us > now_us and lease
end

for _, proxy in ipairs(redis.call('ZRANGEBYSCORE', DUE_KEY, '-inf', now_us)) do
  expire(proxy, lease_of(proxy))
end

local reshaped = counter.max ~= request.max or counter.capacity ~= request.capacity or counter.span_us ~= request.span_us
if capped and (reshaped or (counter.carries_debt or false) ~= request.carries_debt) then
  counter.carries_debt = request.carries_debt or nil
  counter.max, counter.capacity, counter.span_us = request.max, request.capacity, request.span_us
  tally.reshape(request.capacity)
end

local function free() return counter.capacity - tally.used() - counter.lent end

-- Sets the size of the caller's lease and renews it.
local function hold(lease, held)
  counter.lent = counter.lent + held - lease.held
  lease.held = held
  lease.due_us = now_us + (held > 0 and LEASE_LIFE_US or SEQUENCE_MEMORY_US)
  changed[request.proxy] = lease
end

local function save()
  redis.call('HSET', STATE_KEY, 'counter', cmsgpack.pack(confined or counter))
  if confined then redis.call('HSET', STATE_KEY, 'confined', cmsgpack.pack(counter)) end
  for proxy, lease in pairs(changed) do
    if lease then
      redis.call('HSET', STATE_KEY, 'lease:' .. proxy, cmsgpack.pack(lease))
      redis.call('ZADD', DUE_KEY, lease.due_us, proxy)
    else
      redis.call('HDEL', STATE_KEY, 'lease:' .. proxy)
      redis.call('ZREM', DUE_KEY, proxy)
    end
  end
  tally.save()
  local life_ms = math.ceil((LEASE_LIFE_US + math.max(SEQUENCE_MEMORY_US, tally.drain_us())) / 1000)
  redis.call('PEXPIRE', STATE_KEY, life_ms)
  redis.call('PEXPIRE', DUE_KEY, life_ms)
end

-- Answers without a lease, and saves nothing. Replies are read by standing.go.
local function observe()
  return {OBSERVED, 0, 0, tally.used(), tally.reset_in_us(), 0, 0, 0}
end

-- Saves, and answers for the caller's lease. An open lease has yet to be topped up.
local function finish(lease)
  local others, target = counter.lent - lease.held, counter.capacity - request.least
  local unmet = capped and not lease.open and lease.held < request.least and target >= 0
  local recalling = unmet and others > 0 and tally.used() <= target
  local unbacked = request.carries_debt and capped and counter.lent > 0 and free() < 0
  local recall = (recalling or unbacked) and now_us >= counter.next_recall_us
  if recall then counter.next_recall_us = now_us + RECALL_INTERVAL_US end
  save()

  local room, used, reset_in_us, retry_in_us = free(), tally.used(), tally.reset_in_us(), 0
  if unmet and not tally.timeless then
    if others > 0 then tally.commit(others, now_us) end -- Only supposed: it comes after the save.
    retry_in_us = math.max(tally.wait_us(target), 1)
  end
  return {
    lease.open and OPEN or SETTLED, lease.held, room, used, reset_in_us, retry_in_us,
    recalling and 1 or 0, recall and 1 or 0,
  }
end
