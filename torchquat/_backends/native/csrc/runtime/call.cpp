#include "runtime/call.h"

#include <atomic>
#include <cfenv>
#include <chrono>
#include <new>
#include <stdexcept>
#include <thread>

#include "runtime/pool.h"
#include "runtime/processor.h"
#include "runtime/spare_memory.h"

namespace torchquat {

// What the process lends us, so that we need neither Python's headers nor a pool of our own.
struct Host {
  void* (*release_gil)();
  void (*acquire_gil)(void*);
  int (*check_signals)();
  Pool pool;
};

namespace {

using Clock = std::chrono::steady_clock;

constexpr Index work_of_a_range = 1024;
constexpr Index work_worth_a_team = 4096;
// Waking the threads may take milliseconds, for example while another library's pool still spins.
// So a call first shows that it is long.
constexpr Index work_before_a_team = 1 << 17;
constexpr Index work_between_clock_reads = 1 << 16;
constexpr auto time_between_polls = std::chrono::milliseconds(100);

Host host;

struct Call {
  Caller caller;
  void* python_thread;
  Clock::time_point polled;
  Index work_since_clock = 0, work_alone = 0;
  // Every thread reads it all the time, so it shares no cache line with what the caller writes.
  alignas(64) std::atomic<Status> status{done};
};

// The part that the present thread plays in a call.
struct Role {
  Call* call;
  bool is_caller;
  bool in_team;
  SpareMemory* memory = nullptr;
};

thread_local Role role;

struct Stopped {};

// Restores the role afterwards, since a signal handler may start a call within ours.
void play(Role part, Callback<> body) {
  const Role before = role;
  SpareMemory memory;
  role = part;
  role.memory = &memory;
  try {
    body();
  } catch (const Stopped&) {
  } catch (const NotDense&) {
    part.call->status = not_dense;
  } catch (const std::bad_alloc&) {
    part.call->status = out_of_memory;
  } catch (const std::length_error&) {
    part.call->status = out_of_memory;
  }
  role = before;
}

void poll_signals(Call& call) {
  if (!call.caller.handles_signals || Clock::now() - call.polled < time_between_polls) return;
  host.acquire_gil(call.python_thread);
  if (host.check_signals() != 0) call.status = interrupted;
  call.python_thread = host.release_gil();
  call.polled = Clock::now();
}

void stop_if_due(const Role& part, Index work) {
  Call& call = *part.call;
  if (call.status == done && part.is_caller &&
      (call.work_since_clock += work) >= work_between_clock_reads) {
    call.work_since_clock = 0;
    poll_signals(call);
  }
  if (call.status != done) throw Stopped();
}

// Rounding and the flushing of subnormal numbers, which each thread has its own setting for.
std::fenv_t floating_point_mode() {
  std::fenv_t mode;
  std::fegetenv(&mode);
  return mode;
}

// The caller takes tasks from the front and the others from the back, so that from one loop to
// the next a thread meets the data that its cache holds.
struct Team {
  Call& call;
  Index count;
  Callback<Index> task;
  std::thread::id caller = std::this_thread::get_id();
  std::fenv_t callers_mode = floating_point_mode();
  alignas(64) std::atomic<Index> taken{0};
  std::atomic<Index> taken_from_back{0}, finished{0};

  void work(bool is_caller) {
    Index mine = 0;
    for (; taken++ < count; ++mine) task(is_caller ? mine : count - ++taken_from_back);
    finished += mine;
  }

  // At the pool's own barrier the caller would be deaf to Ctrl-C.
  void wait() {
    // A sleep can last 16 ms on Windows, so only a long wait sleeps.
    const Clock::time_point patience = Clock::now() + std::chrono::milliseconds(50);
    while (finished < count && call.status == done) {
      if (Clock::now() < patience) {
        std::this_thread::yield();
      } else {
        std::this_thread::sleep_for(std::chrono::microseconds(100));
        poll_signals(call);
      }
    }
  }

  static void join(void* pointer) {
    Team& team = *static_cast<Team*>(pointer);
    const bool is_caller = std::this_thread::get_id() == team.caller;
    const std::fenv_t own_mode = floating_point_mode();
    std::fesetenv(&team.callers_mode);
    play({&team.call, is_caller, true}, [&] { team.work(is_caller); });
    std::fesetenv(&own_mode);
    if (is_caller) team.wait();
  }
};

}  // namespace

Status run_call(const Caller& caller, Callback<> body) {
  Call call{caller, host.release_gil(), Clock::now()};
  play({&call, true, false}, body);
  host.acquire_gil(call.python_thread);
  return call.status;
}

SpareMemory& spare_memory() { return *role.memory; }

Index available_threads() {
  return role.in_team || !host.pool.exists() ? 1 : role.call->caller.threads;
}

void for_ranges(Index count, Index work, Index least, Callback<Index, Index> task) {
  work = std::clamp<Index>(work, 1, Index{1} << 40);
  const Index size = std::max(least, work_of_a_range / work), ranges = divide_up(count, size);
  const auto run = [&](Index range) {
    const Index begin = range * size, end = std::min(count, begin + size);
    stop_if_due(role, (end - begin) * work);
    task(begin, end);
  };
  const auto is_short_so_far = [&] {
    Index& alone = role.call->work_alone;
    if (alone < work_before_a_team) alone += std::min(count, work_before_a_team) * work;
    return alone < work_before_a_team;
  };
  if (available_threads() == 1 || is_short_so_far() || ranges < 2 ||
      count < work_worth_a_team / work) {
    for (Index range = 0; range < ranges; ++range) run(range);
    return;
  }
  Team team{*role.call, ranges, run};
  host.pool.run(Team::join, &team, int(available_threads()));
  stop_if_due(role, 0);
}

TORCHQUAT_EXPORT void connect_to_host(const Host& services) { host = services; }

TORCHQUAT_EXPORT const char* source_digest() { return TORCHQUAT_SOURCE_DIGEST; }

// Asked of the portable build, the only one that is safe to load before the answer is known.
TORCHQUAT_EXPORT int widest_vector_bits() { return widest_supported_vector(); }

}  // namespace torchquat
