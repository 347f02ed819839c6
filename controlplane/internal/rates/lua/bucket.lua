-- A bucket's level lives in redis_rate's key, and nowhere else. The key holds the
-- time at which the bucket is full again, counting leases as taken. redis_rate
-- moves it on; this file gives refunds, and holds back the refill of leases.
local function new_tally(counter, now_us)
  local tally = {}
  -- redis_rate's clock, worked out the way it does: seconds since 2017.
  local now = (math.floor(now_us / 1e6) - 1483228800) + (now_us % 1e6) / 1e6
  local function seconds(amount) return amount * (counter.span_us / 1e6 / counter.max) end

  -- `owed` is committed use. Below zero, it tells how long the bucket has been full.
  local stored = tonumber(redis.call('GET', LEVEL_KEY))
  local owed = stored and (stored - now) / seconds(1) - counter.lent or -math.huge
  -- The use and leases that the key stands for.
  local saved = owed + counter.lent
  -- The most that the bucket can lack of being full.
  local deepest = counter.carries_debt and MAX_AMOUNT or counter.capacity
  owed = math.min(owed, deepest)

  -- Adds two steps of a double, about 0.1 microseconds. That outweighs the rounding
  -- here and in redis_rate, which could otherwise add up to a faster refill.
  local function store(full_at)
    redis.call('SET', LEVEL_KEY, full_at * (1 + 2 ^ -51), 'EX', math.ceil(full_at - now) + 1)
  end

  local function refill_since(at_us) return (now_us - at_us) / 1e6 / seconds(1) end

  -- At the time of its latest use, the bucket was no lower than that.
  function tally.commit(spent, at_us)
    counter.latest_us = math.max(counter.latest_us or at_us, at_us)
    owed = math.max(owed, -refill_since(at_us)) + spent
    owed = math.min(owed, deepest - refill_since(counter.latest_us))
  end

  function tally.used() return math.ceil(math.max(owed, 0)) end

  function tally.wait_us(target) return math.ceil(seconds(math.max(owed - target, 0)) * 1e6) end

  function tally.reset_in_us() return tally.wait_us(0) end

  function tally.drain_us() return seconds(tally.used() + counter.lent) * 1e6 end

  -- The key is a time, so under another rate it must be written again.
  function tally.reshape(capacity)
    owed, saved = math.min(math.max(owed, 0), capacity), nil
    counter.latest_us, deepest = now_us, counter.carries_debt and MAX_AMOUNT or capacity
  end

  function tally.save()
    local taken = owed + counter.lent
    if taken == saved then return end
    saved = taken
    if taken > 0 then store(now + seconds(taken)) else redis.call('DEL', LEVEL_KEY) end
  end

  function tally.take(extra)
    -- redis_rate lets leases refill while they are out, so it cannot see this bound.
    if counter.lent + extra > counter.capacity then return false end
    tally.save()
    if redis_rate()[1] == 0 then return false end
    store(math.max(tonumber(redis.call('GET', LEVEL_KEY)) or now, now))
    saved = owed + (counter.lent + extra)
    return true
  end

  return tally
end
