-- Makes wrk's requests, checks every answer, and prints the result as a last line of JSON.
-- Arguments: `fixed ANSWER SEED`, `get KEYS SEED`, `increment KEYS SEED`,
-- `spread KEYS SEED PATH…` with a path for each key, or
-- `counters KEYS SEED KEYS_A_CALL random|sweep keep|drop PORT…` with a port for each thread.

local threads = {}

function setup(thread)
  table.insert(threads, thread)
  thread:set("number", #threads)
end

local mode, argument, keys, head
-- For `counters`: this thread's names, those of one call, and how far a sweep has come.
local names, picked, keys_a_call, swept, keeps_answers = {}, {}
-- wrk does not say which request an answer belongs to, so these count the open ones by their input.
local open = {}

local function init_counters(args)
  keys_a_call, keeps_answers = tonumber(args[4]), args[6] == "keep"
  local port, thread_count = args[6 + number], #args - 6
  wrk.thread.addr = wrk.lookup(wrk.host, port)[1]
  wrk.headers.Host = wrk.host .. ":" .. port
  local length = keys_a_call * 9 - 1
  head = wrk.format("POST", nil, nil, string.rep(" ", length)):sub(1, -length - 1)

  local is_sweep = args[5] == "sweep"
  -- In a sweep, no two threads share a key.
  for key = is_sweep and number - 1 or 0, keys - 1, is_sweep and thread_count or 1 do
    names[#names + 1] = string.format("%08d", key)
  end
  if is_sweep then
    swept = 0
    for last = #names, 2, -1 do
      local other = math.random(last)
      names[last], names[other] = names[other], names[last]
    end
  end
end

-- For `spread`: the whole request for each name.
local requests = {}

local function init_spread(args)
  keys_a_call, keeps_answers = 1, true
  for key = 1, keys do
    local name = string.format("%08d", key - 1)
    names[key], requests[name] = name, wrk.format("POST", args[3 + key], nil, name)
  end
end

function init(args)
  mode, argument = args[1], args[2]
  keys = tonumber(argument)
  wrong = 0
  math.randomseed(tonumber(args[3]) * 100 + number)
  if mode == "fixed" then
    head = wrk.format("GET")
  elseif mode == "counters" then
    init_counters(args)
  elseif mode == "spread" then
    init_spread(args)
  else
    -- Keys have one length, so only the last eight digits of a request change.
    head = wrk.format("POST", nil, nil, "key:00000000"):sub(1, -9)
  end
end

local function pick_counters()
  for index = 1, keys_a_call do
    swept = swept and swept % #names + 1
    picked[index] = names[swept or math.random(#names)]
  end
  local input = table.concat(picked, " ")
  open[input] = (open[input] or 0) + 1
  return input
end

function request()
  if mode == "counters" then
    return head .. pick_counters()
  elseif mode == "spread" then
    return requests[pick_counters()]
  end
  return mode == "fixed" and head or head .. string.format("%08d", math.random(0, keys - 1))
end

-- The answer must be `NAME:COUNT` for each name of an open request.
local function closes_a_request(body)
  local input, counts = body:gsub(":%d+", "")
  local waiting = open[input]
  if not waiting or counts ~= keys_a_call then
    return false
  end
  open[input] = waiting > 1 and waiting - 1 or nil
  if keeps_answers then
    io.write("= " .. body .. "\n")
  end
  return true
end

local function is_right(body)
  if mode == "counters" or mode == "spread" then
    return closes_a_request(body)
  elseif mode == "get" then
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
