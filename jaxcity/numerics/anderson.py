"""Damped iteration with safeguarded Anderson acceleration.

A model with several fixed points means the one that small damped steps reach. Acceleration alone
can stall, or settle on an unstable one. So it starts only once the residual falls, never moves
against the damped step, and goes back to its best point when the residual rises or stalls.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcity.numerics.krylov import dot

MEMORY = 20
FIRST_PATIENCE = 3  # Falling damped steps before acceleration starts.
MOST_PATIENCE = 48
RISE = 3.0  # How far above its best the residual may go under acceleration.
STALL = 20  # Accelerated steps allowed without a new best.


class Anderson(NamedTuple):
    """``point`` is the next to evaluate. A ``gap`` is ``step(point) - point``."""

    point: jax.Array
    last_point: jax.Array
    last_gap: jax.Array
    best_point: jax.Array
    best_gap: jax.Array
    moves: jax.Array
    gap_changes: jax.Array
    gram: jax.Array
    remembered: jax.Array
    damping: jax.Array
    falls: jax.Array
    patience: jax.Array
    since_best: jax.Array
    accelerated: jax.Array


def begin(point: jax.Array, damping: jax.Array) -> Anderson:
    zero, history = jnp.zeros_like(point), jnp.zeros((MEMORY, len(point)), point.dtype)
    return Anderson(
        point=point,
        last_point=point,
        last_gap=zero,
        best_point=point,
        best_gap=zero,
        moves=history,
        gap_changes=history,
        gram=jnp.zeros((MEMORY, MEMORY), point.dtype),
        remembered=jnp.int32(-1),
        damping=jnp.asarray(damping, point.dtype),
        falls=jnp.int32(0),
        patience=jnp.int32(FIRST_PATIENCE),
        since_best=jnp.int32(0),
        accelerated=jnp.bool_(False),
    )


def advance(state: Anderson, gap: jax.Array) -> Anderson:
    """Choose the next point, given the gap at the present one."""
    size, last_size, best_size = map(jnp.linalg.norm, (gap, state.last_gap, state.best_gap))
    started = state.remembered >= 0
    stalled = state.since_best >= STALL
    go_back = state.accelerated & (~(size <= RISE * best_size) | stalled)
    overshot = (
        ~state.accelerated & started & ~((size <= last_size) | (dot(gap, state.last_gap) >= 0))
    )
    # After a damped step the best point is the present one, so both cases retreat to it.
    retreat = go_back | (overshot & ~jnp.isfinite(size))
    point = jnp.where(retreat, state.best_point, state.point)
    gap = jnp.where(retreat, state.best_gap, gap)

    damping = jnp.where(overshot, state.damping / 2, state.damping)
    remembered = jnp.where(retreat | overshot, 0, state.remembered + 1)
    falling = started & ~retreat & (state.accelerated | (size < last_size))
    falls = jnp.where(falling, state.falls + 1, 0)
    patience = jnp.where(go_back, jnp.minimum(2 * state.patience, MOST_PATIENCE), state.patience)

    slot = (remembered - 1) % MEMORY
    change = gap - state.last_gap
    gap_changes = state.gap_changes.at[slot].set(change)
    moves = state.moves.at[slot].set(point - state.last_point + damping * change)
    overlaps = dot(gap_changes, jnp.stack([change, gap], axis=1))
    gram = state.gram.at[slot].set(overlaps[:, 0]).at[:, slot].set(overlaps[:, 0])
    leap = damping * gap - dot(_mixture(gram, overlaps[:, 1], remembered), moves)

    accelerating = falls >= patience
    along = dot(leap, gap) > 0
    improved = ~state.accelerated | retreat | (size < best_size)
    return Anderson(
        point=point + jnp.where(accelerating & along, leap, damping * gap),
        last_point=point,
        last_gap=gap,
        best_point=jnp.where(improved, point, state.best_point),
        best_gap=jnp.where(improved, gap, state.best_gap),
        moves=moves,
        gap_changes=gap_changes,
        gram=gram,
        remembered=remembered,
        damping=damping,
        falls=falls,
        patience=patience,
        since_best=jnp.where(improved, 0, state.since_best + 1),
        accelerated=accelerating,
    )


def _mixture(gram: jax.Array, overlaps: jax.Array, remembered: jax.Array) -> jax.Array:
    """The weights on past changes that best cancel the gap, by scaled and ridged least squares."""
    squares = jnp.diag(gram)
    used = (jnp.arange(MEMORY) < remembered) & (squares > 0)
    scale = jnp.where(used, jax.lax.rsqrt(jnp.where(used, squares, 1)), 0)
    ridge = 1e3 * jnp.finfo(gram.dtype).eps * jnp.eye(MEMORY, dtype=gram.dtype)
    system = scale[:, None] * gram * scale[None] + ridge
    return scale * jax.scipy.linalg.solve(system, scale * overlaps, assume_a="pos")
