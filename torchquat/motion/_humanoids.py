"""The major joints of a humanoid, from the shape of its skeleton alone."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ._skeleton import Skeleton

# Bounds on the search, far above what a rig needs: joints down a limb, limbs at one joint, pairs.
_LONGEST_CHAIN, _MOST_BRANCHES, _MOST_PAIRS = 14, 8, 24
# Proportions, in legs: an arm, the trunk, and how far a shoulder is from the spine.
_ARM, _TRUNK, _SHOULDER = 0.66, 0.6, 0.2
# How far from the shoulders, in legs, a fork is a face, and a joint is the crown.
_FACE, _CROWN = 0.1, 0.33

_Preference = Callable[[int, float], float]  # the cost of a limb with this first joint and length


class _Limb(NamedTuple):
    """From the ``branch`` that leaves the trunk: shoulder, elbow, wrist, or hip, knee, ankle."""

    branch: int
    joints: tuple[int, int, int]
    upper: float
    lower: float


class _Pair(NamedTuple):
    base: int
    limbs: tuple[_Limb, _Limb]
    length: float
    symmetry: float

    def ends(self, skeleton: Skeleton, place: int) -> np.ndarray:
        """In each pose, the point between the two limbs' joints."""
        return skeleton.poses[:, [limb.joints[place] for limb in self.limbs]].mean(1)


def _chain(skeleton: Skeleton, branch: int) -> list[int]:
    """The longest line of joints from ``branch``, up to where it fans out into fingers."""
    chain = [branch]
    while (children := skeleton.children[chain[-1]]) and len(chain) < _LONGEST_CHAIN:
        reach = skeleton.reach[children]
        is_near_the_end = reach.max() < 0.5 * skeleton.lengths[chain[1:]].sum()
        if is_near_the_end and (reach > reach.max() / 2).sum() >= 3:
            break
        chain.append(children[reach.argmax()])
    return chain


def _longest(start: int, length: float) -> float:
    return -4 * math.log(length)


def _like_an_arm(skeleton: Skeleton, legs: _Pair, arms: _Pair) -> _Preference:
    """A held-out arm runs straight from the collar to the fingers, so proportions must decide."""
    chest = skeleton.poses[:, arms.base]
    up = chest - legs.ends(skeleton, 0)
    area = np.linalg.norm(np.cross(skeleton.poses - chest[:, None], up[:, None]), axis=2)
    aside = np.median(area, 0) / (np.median(np.linalg.norm(up, axis=1)) or 1) / legs.length

    def cost(start: int, length: float) -> float:
        size = math.log(length / legs.length / _ARM)
        return 8 * size**2 - 1.5 * size + 3 * (aside[start] / _SHOULDER - 1) ** 2

    return cost


def _limb(skeleton: Skeleton, branch: int, prefer: _Preference = _longest) -> _Limb | None:
    """Two straight segments of about one length; twist joints lie within them."""
    chain = _chain(skeleton, branch)
    points = skeleton.poses[:, chain]
    chords = np.linalg.norm(points[:, :, None] - points[:, None], axis=3)
    along = skeleton.bones[:, chain].cumsum(1)
    paths = np.abs(along[:, :, None] - along[:, None])
    slack = np.quantile(1 - chords / np.where(paths > 0, paths, 1), 0.9, axis=0)
    lengths = np.median(chords, 0)
    is_fork = [len(skeleton.children[joint]) > 1 for joint in chain]

    def cost(places: tuple[int, ...]) -> float:
        a, b, c = places
        upper, lower = lengths[a, b], lengths[b, c]
        if not 0 < 0.4 * upper < lower < 2.5 * upper:
            return math.inf
        # A bend of 20° within a segment weighs as much as one of them being half as long again.
        shape = 65 * (slack[a, b] + slack[b, c]) + 6 * math.log(lower / upper / 0.9) ** 2
        passed = 0.15 * (c - a) + sum(is_fork[a + 1 : c]) - is_fork[b]
        return shape + passed + prefer(chain[a], upper + lower)

    best = min(itertools.combinations(range(len(chain)), 3), key=cost, default=None)
    if best is None or cost(best) == math.inf:
        return None
    a, b, c = best
    return _Limb(branch, (chain[a], chain[b], chain[c]), lengths[a, b], lengths[b, c])


def _pairs(skeleton: Skeleton) -> Iterator[_Pair]:
    """Limbs that leave the same joint, and mirror each other."""
    for base, children in enumerate(skeleton.children):
        branches = [child for child in children if skeleton.counts[child] >= 3]
        if len(branches) < 2:
            continue
        branches = sorted(branches, key=lambda branch: -skeleton.reach[branch])[:_MOST_BRANCHES]
        limbs = [limb for branch in branches if (limb := _limb(skeleton, branch))]
        for one, other in itertools.combinations(limbs, 2):
            sides = (one.upper, other.upper), (one.lower, other.lower)
            symmetry = min(min(side) / max(side) for side in sides)
            if symmetry > 0.7:
                yield _Pair(base, (one, other), float(np.sum(sides)) / 2, symmetry)


def _between(skeleton: Skeleton, joints: list[int], start: int, end: int) -> list[int]:
    """The one nearest the middle, unless all lie on an end."""
    gaps = {j: min(skeleton.distance(j, start), skeleton.distance(j, end)) for j in joints}
    apart = [joint for joint in joints if gaps[joint] > 0.01 * skeleton.distance(start, end)]
    return [max(apart, key=gaps.__getitem__)] if apart else []


def _trunk(skeleton: Skeleton, legs: _Pair, arms: _Pair) -> float:
    return float(np.median(np.linalg.norm(arms.ends(skeleton, 0) - legs.ends(skeleton, 0), axis=1)))


def _neck_and_head(skeleton: Skeleton, branches: list[int], legs: _Pair, arms: _Pair) -> list[int]:
    """Of the branch that rises highest above the shoulders."""
    shoulders = arms.ends(skeleton, 0)
    up = shoulders - legs.ends(skeleton, 0)
    from_shoulders = skeleton.poses - shoulders[:, None]
    heights = np.median(np.einsum("pjx,px->pj", from_shoulders, up), 0)
    away = np.median(np.linalg.norm(from_shoulders, axis=2), 0) / legs.length

    def highest(joints: list[int]) -> int:
        return max(joints, key=lambda joint: heights[skeleton.subtree(joint)].max())

    if not branches:
        return []
    neck = [highest(branches)]
    if heights[skeleton.subtree(neck[0])].max() < -0.1 * _trunk(skeleton, legs, arms) ** 2:
        return []
    while children := skeleton.children[neck[-1]]:
        if (len(children) > 1 and away[neck[-1]] > _FACE) or away[highest(children)] > _CROWN:
            break
        neck.append(highest(children))
    return [*_between(skeleton, neck[:-1], arms.base, neck[-1]), neck[-1]]


def _stands_on(skeleton: Skeleton, legs: _Pair, arms: _Pair) -> bool:
    """A quadruped has the same tree, but short legs that stand across its trunk."""
    hips = legs.ends(skeleton, 0)
    up, down = arms.ends(skeleton, 0) - hips, legs.ends(skeleton, 2) - hips
    trunk = _trunk(skeleton, legs, arms)
    if not 0.25 * legs.length < trunk < 2 * legs.length:
        return False
    drop = np.median(-(up * down).sum(1)) / trunk
    return legs.length > 1.2 * trunk or drop > 0.7 * legs.length


def _major_joints(
    skeleton: Skeleton, legs: _Pair, arms: _Pair, pairs: list[_Pair]
) -> list[int] | None:
    spine = skeleton.route(legs.base, arms.base)
    taken = {limb.branch for limb in legs.limbs + arms.limbs}
    if len(spine) < 2 or arms.length < 0.3 * legs.length:
        return None
    if taken & {*skeleton.lineage(legs.base), *skeleton.lineage(arms.base)}:
        return None
    branches = [child for joint in spine for child in skeleton.children[joint]]
    branches = [branch for branch in branches if branch not in taken and branch not in spine]
    # Skirts and plaits make pairs too, but beside arms that are shorter than the legs.
    used = taken | {*skeleton.lineage(legs.base), *skeleton.lineage(arms.base)}
    has_more_limbs = arms.length > 0.8 * legs.length and any(
        pair.length > 0.7 * legs.length and used.isdisjoint(limb.branch for limb in pair.limbs)
        for pair in pairs
    )
    if has_more_limbs or not _stands_on(skeleton, legs, arms):
        return None
    if not (head := _neck_and_head(skeleton, branches, legs, arms)):
        return None
    prefer = _like_an_arm(skeleton, legs, arms)
    refined = [_limb(skeleton, arm.branch, prefer) or arm for arm in arms.limbs]
    limbs = [joint for limb in (*legs.limbs, *refined) for joint in limb.joints]
    waist = _between(skeleton, spine[1:-1], legs.base, arms.base)
    return sorted([legs.base, *waist, arms.base, *head, *limbs])


def humanoid_joints(positions: Tensor, parents: Sequence[int]) -> list[int] | None:
    """Find the 15 to 17 major joints of a human skeleton by its shape, and return their indices.

    They are the hips, the chest, the head and three joints of each limb, and also a waist and a
    neck if the skeleton has them. The function uses the hierarchy, and the lengths and bends of the
    bones. Names, extra roots, twist bones and fingers therefore don't matter. It returns None
    unless the skeleton is exactly one humanoid.

    Args:
        positions: The joint positions of one clip, ``(frames, joints, 3)``.
        parents: The index of each joint's parent, or -1 for a root. Parents must come before their
            children.

    >>> tq.motion.humanoid_joints(torch.randn(9, 3, 3), [-1, 0, 1]) is None
    True
    """
    skeleton = Skeleton(positions, parents)
    pairs = sorted(_pairs(skeleton), key=lambda pair: -pair.length * pair.symmetry**2)[:_MOST_PAIRS]
    bodies = []
    for legs, arms in itertools.permutations(pairs, 2):
        if joints := _major_joints(skeleton, legs, arms, pairs):
            ratios = _trunk(skeleton, legs, arms) / _TRUNK, arms.length / _ARM
            oddness = sum(math.log(ratio / legs.length) ** 2 for ratio in ratios)
            bodies.append((oddness - math.log(legs.length * legs.symmetry * arms.symmetry), joints))
    if not bodies:
        return None
    _, best = min(bodies)
    has_second_actor = any(set(best).isdisjoint(joints) for _, joints in bodies)
    return None if has_second_actor else best
