# ActiveSupport's side of benchmarks/executor.py. Prints seconds per call as JSON.
require "json"
require "active_support"
require "active_support/executor"
require "active_support/dependencies"

CALLS, ROUNDS = ARGV.map { |argument| Integer(argument) }

def best
  Array.new(ROUNDS) do
    began = Process.clock_gettime(Process::CLOCK_THREAD_CPUTIME_ID)
    yield
    (Process.clock_gettime(Process::CLOCK_THREAD_CPUTIME_ID) - began) / CALLS
  end.min
end

executor = Class.new(ActiveSupport::Executor)
executor.to_run {}
executor.to_complete {}
interlock = ActiveSupport::Dependencies::Interlock.new

puts JSON.generate(
  wrap: best { CALLS.times { executor.wrap {} } },
  running: best { CALLS.times { interlock.running {} } }
)
