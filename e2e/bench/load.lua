-- wrk's script. Arguments: path, how to pick callers, their number, a body's file, a pause in ms, whose turn it is.
function init(args)
  local path, pick, count, body, pause = args[1], args[2], tonumber(args[3]), args[4], tonumber(args[5])
  wrk.path = path
  if body ~= "" then
    wrk.method, wrk.body = "POST", io.open(body):read("*a")
    wrk.headers["Content-Type"] = "application/json"
  end
  math.randomseed(os.time())
  wrk.headers["Authorization"] = "Bearer benchmark-key-@"
  if pick == "strangers" then
    wrk.headers["X-Forwarded-For"] = "@"
  end
  if pick == "values" then
    wrk.headers["Authorization"], wrk.headers["X-User"] = "Bearer benchmark-key-1", "@"
  end
  local template, turn = wrk.format(), tonumber(args[6])
  local before, after = template:match("^(.-)@(.*)$")
  local picks = {
    even = function() turn = turn % count + 1; return before .. turn .. after end,
    -- The chance of the nth account falls as 1/n.
    tail = function() return before .. math.floor((count + 1) ^ math.random()) .. after end,
    values = function() turn = turn + 1; return before .. turn .. after end,
    strangers = function()
      local address = string.format("2001:db8:%x:%x::1", math.random(65535), math.random(65535))
      return (template:gsub("@", address))
    end,
  }
  if count == 1 and pick == "even" then
    wrk.headers["Authorization"] = "Bearer benchmark-key-1"
    local only = wrk.format()
    request = function() return only end
  else
    request = picks[pick]
  end
  if pause > 0 then
    delay = function() return math.random(1, 2 * pause - 1) end
  end
end

-- wrk looks for these before init runs, to learn whether requests vary.
function request() return wrk.format() end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format('\n{"Requests": %d, "Microseconds": %d, "Refused": %d, "Failed": %d, "P50": %d, "P99": %d, "Longest": %d}\n',
    summary.requests, summary.duration, e.status, e.connect + e.read + e.write + e.timeout,
    latency:percentile(50), latency:percentile(99), latency.max))
end
