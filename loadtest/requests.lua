-- For wrk. Sends the requests of a file in turn, and ends with one line of results.
-- Arguments: the file, in which a NUL ends each head; and the size of the body to add to each.

local requests, turn = {}, 0

function init(arguments)
  local body = string.rep("x", tonumber(arguments[2]))
  for head in io.open(arguments[1], "rb"):read("*a"):gmatch("[^%z]+") do
    requests[#requests + 1] = head .. body
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function done(summary, latency)
  local errors = summary.errors
  print("result", summary.requests, summary.duration, latency:percentile(50), latency:percentile(99),
    errors.connect + errors.read + errors.write + errors.status + errors.timeout)
end
