-- Makes wrk's requests, checks every answer, and prints the result as a last line of JSON.
-- Arguments: `fixed ANSWER SEED`, `get KEYS SEED` or `increment KEYS SEED`.

local threads = {}

function setup(thread)
  table.insert(threads, thread)
  thread:set("number", #threads)
end

local mode, argument, keys, head

function init(args)
  mode, argument = args[1], args[2]
  wrong = 0
  math.randomseed(tonumber(args[3]) * 100 + number)
  if mode == "fixed" then
    head = wrk.format("GET")
  else
    keys = tonumber(argument)
    -- Keys have one length, so only the last eight digits of a request change.
    head = wrk.format("POST", nil, nil, "key:00000000"):sub(1, -9)
  end
end

function request()
  return keys and head .. string.format("%08d", math.random(0, keys - 1)) or head
end

local function is_right(body)
  if mode == "get" then
    return #body == 256 and body == '"' .. body:sub(2, 13):rep(21) .. '--"'
  end
  return body == (mode == "fixed" and argument or "ok")
end

function response(status, _, body)
  if status ~= 200 or not is_right(body) then
    wrong = wrong + 1
    example = status .. " " .. body:sub(1, 300)
  end
end

function done(summary, latency)
  local errors = summary.errors
  local failures = errors.connect + errors.read + errors.write + errors.timeout
  for _, thread in ipairs(threads) do
    failures = failures + thread:get("wrong")
    if thread:get("example") then
      print("A wrong answer: " .. thread:get("example"))
    end
  end
  print(string.format(
    '{"answers":%d,"failures":%d,"perSecond":%f,"p50Ms":%f,"p95Ms":%f,"p99Ms":%f}',
    summary.requests, failures, summary.requests * 1e6 / summary.duration,
    latency:percentile(50) / 1e3, latency:percentile(95) / 1e3, latency:percentile(99) / 1e3
  ))
end
