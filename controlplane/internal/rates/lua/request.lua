-- Every script starts here. Amounts are millionths and times are microseconds.
--
-- STATE_KEY is a hash: the counter, and a lease for each proxy, in MessagePack.
-- DUE_KEY sorts proxies by when their lease expires, or is forgotten if it holds nothing.
-- Only a bucket has the others. LEVEL_KEY is redis_rate's, and is nil if the ACL forbids it.
-- CONFINED_KEY stands in for it in a bucket that was made under such an ACL.
local STATE_KEY, DUE_KEY, CONFINED_KEY, LEVEL_KEY = KEYS[1], KEYS[2], KEYS[3], KEYS[4]

local request = {
  max = tonumber(ARGV[1]),
  capacity = tonumber(ARGV[2]),
  span_us = tonumber(ARGV[3]),
  proxy = ARGV[4],
  -- Twenty digits, compared as text: a double cannot hold 64 bits.
  sequence = ARGV[5],
  least = tonumber(ARGV[6]),
  carries_debt = ARGV[7] == '1',
}
local capped = request.max > 0
-- The script's own arguments follow.
local OWN_ARGS = 8
