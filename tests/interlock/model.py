"""Runs small programs against the real Interlock and Lock, one chosen step at a time.

Each actor is a real asyncio task on a loop that runs nothing unless told to. A step lets one actor
take or release one hold, notice that it was woken, time out, or be cancelled. After each step the
rules are checked against a model that knows only what the actors have asked for and been given.

A program is written as nested letters: "R(P L)" runs, and inside that permits, and then loads.
R, L, U and P are the interlock's four blocks; a and b are locks; F is running as a fresh child.
"""

import asyncio
import collections
import contextvars
import functools
import re

from interlock import DeadlockError, Interlock, Lock, _graph

BASIC = ["R", "L", "U", "R(L)", "R(U)", "R(P)"]
NESTED = [
    "R(R)",
    "R(P(R))",
    "R(P(L))",
    "R(P(U))",
    "R(P(P))",
    "L(U)",
    "U(L)",
    "U(R)",
    "R(L(P))",
    "P(R)",
]
LOCKING = ["a(b)", "b(a)", "a(R)", "a(U)", "R(a)", "R(a(L))", "R(L(a))", "R(P(a))"]
CHILDREN = ["F", "F(L)", "F(U)"]

EXCLUSIVE = {"L", "U"}
LOCKS = {"a", "b"}


class RuleBroken(AssertionError):
    pass


def check(condition, rule):
    if not condition:
        raise RuleBroken(rule)


@functools.cache
def parse(text):
    levels = [[]]
    for letter, opens in re.findall(r"(\w)(\(?)|\)", text):
        if not letter:
            levels.pop()
            continue
        body = []
        levels[-1].append((letter, body))
        if opens:
            levels.append(body)
    return levels[0]


class Loop:
    """As much of an event loop as a task needs."""

    def __init__(self):
        self.ready = collections.deque()

    def call_soon(self, callback, *args, context):
        self.ready.append((context, callback, args))

    def call_soon_threadsafe(self, callback):
        self.call_soon(callback, context=contextvars.Context())

    def call_later(self, delay, callback):
        return self.create_future()  # only ever cancelled

    def create_future(self):
        return asyncio.Future(loop=self)

    def get_debug(self):
        return False

    def is_closed(self):
        return False

    def call_exception_handler(self, context):
        raise AssertionError(context)

    def run_ready(self):
        asyncio._set_running_loop(self)
        try:
            while self.ready:
                context, callback, args = self.ready.popleft()
                context.run(callback, *args)
        finally:
            asyncio._set_running_loop(None)


class Actor:
    def __init__(self, world, program, parent):
        self.world = world
        self.program = program
        self.parent = parent
        self.loop = Loop()
        self.task = None
        self.held = []
        self.asking = None
        self.leaving = None
        self.was_insider = False
        self.position = []
        self.faults = 0
        self.turn = None

    def start(self, context):
        self.task = asyncio.Task(self.perform(parse(self.program)), loop=self.loop, context=context)
        self.loop.run_ready()

    async def pause(self):
        self.turn = self.loop.create_future()
        await self.turn
        self.turn = None

    async def perform(self, blocks):
        for index, (letter, body) in enumerate(blocks):
            self.position.append(index)
            await self.pause()
            block = self.world.block(letter)
            self.asking = "R" if letter == "F" else letter
            self.was_insider = bool(self.held_of("RLU") or (self.parent and self.parent.is_running))
            try:
                await block.__aenter__()
            except DeadlockError:
                self.world.deadlocks += 1
            except (TimeoutError, asyncio.CancelledError):
                pass
            else:
                self.held.append(self.asking)
                self.asking = None
                self.world.entered(self)
                await self.perform(body)
                self.position.append("end")
                await self.pause()
                self.position.pop()
                self.leaving = self.held.pop()
                try:
                    await block.__aexit__(None, None, None)
                except asyncio.CancelledError:
                    pass
                except DeadlockError:
                    self.world.deadlocks += 1
                    self.world.is_forced = True
            self.asking = self.leaving = None
            self.position.pop()

    def held_of(self, letters):
        return [letter for letter in self.held if letter in letters]

    @property
    def is_running(self):
        return "R" in self.held

    @property
    def is_permitting(self):
        """Inside a permit, which is itself inside running."""
        return self.is_running and "P" in self.held[self.held.index("R") :]

    @property
    def is_exposed(self):
        return self.is_running and self.held_of("RP")[-1] == "R"

    @property
    def is_in_call(self):
        return self.task is not None and not self.task.done() and self.turn is None

    @property
    def is_asleep(self):
        return self.is_in_call and not self.loop.ready

    @property
    def wait(self):
        return next((wait for wait in _graph.waits if wait.task is self.task), None)


class World:
    """A program that starts with F is a child: it begins once the first actor is running."""

    def __init__(self, programs, faults=0):
        self.interlock = Interlock()
        self.locks = {name: Lock(name) for name in LOCKS}
        self.faults_left = faults
        self.deadlocks = 0
        # A DeadlockError is the one thing that sends an owner on while another loads.
        self.is_forced = False
        self.actors = []
        for program in programs:
            self.add(program)

    def add(self, program):
        parent = self.actors[0] if program.startswith("F") and self.actors else None
        self.actors.append(Actor(self, program, parent))
        if parent is None:
            self.actors[-1].start(contextvars.Context())

    def block(self, letter):
        if letter in LOCKS:
            return self.locks[letter]
        interlock = self.interlock
        blocks = {
            "L": interlock.loading,
            "U": interlock.unloading,
            "P": interlock.permit_concurrent_loads,
        }
        block = blocks.get(letter, interlock.running)()
        if letter == "F":
            block.relation = "child"
        return block

    def entered(self, actor):
        for child in self.actors:
            if child.parent is actor and child.task is None and actor.held == ["R"]:
                child.task = asyncio.Task(child.perform(parse(child.program)), loop=child.loop)

    def moves(self):
        moves = []
        for index, actor in enumerate(self.actors):
            if actor.turn is not None or actor.loop.ready:
                moves.append((index, "step"))
            if actor.is_in_call and self.faults_left and not actor.faults:
                moves.append((index, "cancel"))
                if actor.is_asleep and actor.asking:
                    moves.append((index, "time out"))
        return moves

    def move(self, index, what, checked=True):
        actor = self.actors[index]
        before = self.observe(actor) if checked else None
        if what != "step":
            self.faults_left -= 1
            actor.faults += 1
        if what == "cancel":
            actor.task.cancel()
        elif what == "time out":
            actor.task._fut_waiter.set_exception(TimeoutError())
        elif actor.turn is not None:
            actor.turn.set_result(None)
        actor.loop.run_ready()
        for child in self.actors:
            if child.task is not None and not child.position and not child.task.done():
                child.loop.run_ready()
        if actor.task.done():
            actor.task.result()
        if checked:
            self.check_safety()
            self.check_order(actor, before)
            self.check_progress()

    def others(self, actor):
        return [other for other in self.actors if other is not actor]

    def check_safety(self):
        for name in LOCKS:
            check(sum(name in actor.held for actor in self.actors) <= 1, "one holder of a lock")
        exclusive = [actor for actor in self.actors if actor.held_of(EXCLUSIVE)]
        check(len(exclusive) <= 1, "one exclusive owner")
        if not exclusive or self.is_forced:
            return
        for other in self.others(exclusive[0]):
            gave_way = other.asking if other.asking in EXCLUSIVE else other.leaving
            if "U" in exclusive[0].held:
                check(not other.is_running or gave_way == "U", "nobody runs during an unload")
            else:
                is_parked = gave_way in ("L", "U", "P")
                check(not other.is_exposed or is_parked, "nobody runs during a load")

    def queued(self, letter, besides):
        return [
            other
            for other in self.others(besides)
            if other.asking == letter and other.is_asleep and not other.wait.rejoining
        ]

    def is_closed_to_newcomers(self, actor):
        permitted = any(other.is_permitting for other in self.actors)
        return bool(self.queued("L", actor) or (self.queued("U", actor) and not permitted))

    def observe(self, actor):
        return list(actor.held), actor.turn is not None, self.is_closed_to_newcomers(actor)

    def check_order(self, actor, before):
        held, is_new_call, was_closed = before
        if not is_new_call or actor.is_in_call:
            return
        if actor.held == [*held, "R"] and not actor.was_insider:
            check(not was_closed, "new runners queue behind a waiting load or unload")
        if actor.held == held[:-1] and held and held[-1] in EXCLUSIVE and actor.is_exposed:
            waiting = self.queued("L", actor) + (self.queued("U", actor) * (held[-1] == "U"))
            turn_is_possible = any(self.may_exclude(other, ignoring=actor) for other in waiting)
            check(actor.held_of(EXCLUSIVE) or not turn_is_possible, "loaders take turns")

    def has_or_was_given(self, actor, letters):
        """Its own, or granted to it though it has not yet woken to see that."""
        was_given = actor.asking is not None and actor.asking in letters and not actor.is_asleep
        return bool(actor.held_of(letters)) or was_given

    def may_exclude(self, actor, ignoring=None):
        for other in self.others(actor):
            if other is ignoring:
                continue
            if self.has_or_was_given(other, "LU") or (other.asking == "R" and not other.is_asleep):
                return False
            gave_way = (other.asking or other.leaving) if other.is_asleep else None
            if actor.asking == "U" and other.is_running and gave_way != "U":
                return False
            if actor.asking == "L" and other.is_exposed and gave_way not in ("L", "U", "P"):
                return False
        return True

    def may_proceed(self, actor):
        if actor.asking in LOCKS:
            return not any(self.has_or_was_given(other, actor.asking) for other in self.actors)
        if any(self.has_or_was_given(other, "LU") for other in self.others(actor)):
            return False
        if actor.asking is None or actor.wait.rejoining:
            return True
        if actor.asking == "R":
            return actor.was_insider or not self.is_closed_to_newcomers(actor)
        return self.may_exclude(actor)

    def check_progress(self):
        for actor in self.actors:
            if actor.is_asleep:
                check(actor.wait is not None, "no lost wake-up")
        for actor in self.actors:
            if actor.is_asleep:
                check(not self.may_proceed(actor), "whoever can proceed does")
        if any(what == "step" for _, what in self.moves()):
            return
        check(not any(actor.is_asleep for actor in self.actors), "every deadlock is refused")
        state = self.interlock._state
        is_empty = not state.holds() and not state.waiting and state.is_uncontended
        check(
            is_empty and not any(lock.locked() for lock in self.locks.values()), "nothing is left"
        )

    def fingerprint(self):
        """Equal for two worlds whose futures are the same."""
        tasks = [actor.task for actor in self.actors]
        state = self.interlock._state
        queues = [state.loaders, state.unloaders, state.insiders, state.newcomers]
        queues += [self.locks[name]._state.queue for name in sorted(LOCKS)]
        return (
            tuple(
                (
                    *(tuple(a.position), a.asking, a.leaving, a.is_asleep, a.faults),
                    *(a.asking and a.was_insider, a.task and a.task.done()),
                )
                for a in self.actors
            ),
            tuple(tuple(tasks.index(wait.task) for wait in queue) for queue in queues),
            self.is_forced,
        )

    def close(self):
        """Let everyone finish. If the code is broken, at least leave the shared tables clean."""
        while steps := [move for move in self.moves() if move[1] == "step"]:
            try:
                self.move(*steps[0], checked=False)
            except Exception:
                break
        tasks = [actor.task for actor in self.actors]
        for wait in [wait for wait in _graph.waits if wait.task in tasks]:
            wait.hold.resource.dequeue(wait)
        for hold in [hold for hold in _graph.lock_holds if hold.task in tasks]:
            del _graph.lock_holds[hold]
        for task in filter(None, tasks):
            task._log_destroy_pending = False


def explore(programs, faults=0):
    """Visit every state that any interleaving reaches. Returns the states and the deadlocks met."""
    seen = set()
    deadlocks = 0
    pending = [()]
    while pending:
        path = list(pending.pop())
        world = World(programs, faults)
        try:
            for number, move in enumerate(path, 1):
                world.move(*move, checked=number == len(path))
            while (state := world.fingerprint()) not in seen:
                seen.add(state)
                moves = world.moves()
                if not moves:
                    break
                pending += [(*path, move) for move in moves[1:]]
                path.append(moves[0])
                world.move(*moves[0])
            deadlocks += world.deadlocks
        except RuleBroken as error:
            error.add_note(f"programs {programs}, after {path}")
            raise
        finally:
            world.close()
    return len(seen), deadlocks
