"""A camera with no other aid, in simulated places that are bare of shape. The walk stops for two seconds on the way."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from support.textures import STOP_AND_GO, textured_share, walk, without_texture, worst_error
from support.tracking import observed, track

from planeslam_ros.api import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.odometry.filter.texture_trust import TextureTrust
from planeslam_ros.simulation.building import Box, Building, Space
from planeslam_ros.simulation.motion_sensors import Imu
from planeslam_ros.simulation.pictures import Look
from planeslam_ros.simulation.route import Rest, Route

STAINED = walk(Look())
tracked = functools.cache(track)


@pytest.fixture(scope="module")
def unaided():
    """The depth is the same whatever the look."""
    return without_texture(STAINED)


def with_textures(simulation, change):
    """`change` takes the list of the frames' textures, and gives another."""
    seen = [event for event in observed(simulation) if not isinstance(event, Motion)]
    return [
        replace(each, texture=texture) for each, texture in zip(seen, change([o.texture for o in seen]), strict=True)
    ]


@pytest.mark.parametrize(
    "look",
    [
        Look(),
        Look(infrared=False, exposure_jump=2.5),
        Look(stains=0, tiles=0.3),
        Look(infrared=False, shadow=0.6, gloss=2, glare=3),
    ],
    ids=[
        "infrared, lit by the camera",
        "colour whose exposure jumps",
        "tiles",
        "beside a shadow, reflections and glare",
    ],
)
def test_texture_holds_the_corridor(look, unaided):
    run = tracked(walk(look))
    assert worst_error(run) < 0.12 < 1.0 < worst_error(unaided)
    assert textured_share(run) > 0.9 and not run.warnings


@pytest.mark.parametrize(
    "look",
    [
        Look(stains=0),
        Look(stains=0, dots=1.0),
        Look(infrared=False, light=0.001),
        Look(infrared=False, stains=0, shadow=0.6, glare=3),
    ],
    ids=["blank walls", "a projector's dots", "darkness", "a shadow and glare"],
)
def test_what_is_no_texture_changes_nothing_and_the_run_still_warns(look, unaided):
    run = track(walk(look))
    assert run.errors == pytest.approx(unaided.errors, abs=1e-3)
    assert textured_share(run) == 0 and "distances there are guessed" in run.warnings


def test_a_row_of_lamps_in_a_glossy_floor_does_not_run_away_with_the_robot(unaided):
    run = track(walk(Look(infrared=False, stains=0, gloss=2)))
    assert worst_error(run) <= worst_error(unaided) + 1e-3 and "the position is uncertain" in run.warnings


def test_shape_is_still_said_to_leave_the_direction_free_and_the_covariance_is_honest(unaided):
    run = tracked(STAINED)
    assert run.free.mean() == pytest.approx(unaided.free.mean(), abs=0.05)
    assert {(e.aid, e.filled_by) for e in run.estimates} == {("", ""), ("", "texture")}
    assert run.snapshot.frames()["textured"].tolist() == [e.textured for e in run.estimates]
    sigma = pose.position_sigma(run.estimates[-1].covariance)
    assert np.linalg.norm(run.errors[-1, :3]) < 3 * sigma < 0.2


def test_pictures_that_come_a_frame_late_or_not_at_all_hold_it_too():
    def spoilt(textures):
        late = [replace(each, lead=-0.1, depth_lead=-0.1) for each in textures[:-1]]
        return [None, *(each if k % 4 else None for k, each in enumerate(late))]

    run = track(STAINED, with_textures(STAINED, spoilt))
    assert worst_error(run) < 0.15 and len(run.estimates) == len(tracked(STAINED).estimates)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_robot_that_starts_before_a_bare_wall_is_followed_once_it_moves_and_warns(seed):
    """Without texture it would seem to stand, 1.5 m off."""
    way = Route(((0.0, 0.0), Rest(0.5), (1.5, 0.0)), speed=0.4)
    run = track(walk(Look(), way, Building((Space(-9, -3, 9, 1),)), seed, mount=(0, 0, 1.3, 0, 0, np.pi / 2)))
    assert {estimate.degeneracy.count for estimate in run.estimates[1:]} == {3}
    assert textured_share(run) > 0.75 and "the position is uncertain" in run.warnings
    assert np.linalg.norm(run.errors[-1, :3]) < min(0.3, 3 * pose.position_sigma(run.estimates[-1].covariance))


def test_beside_an_imu_it_helps_and_aid_keeps_its_value():
    both = replace(STAINED, sensors=(*STAINED.sensors, Imu()))
    run = track(both)
    assert run.ate < 0.02 < without_texture(both).ate
    assert (run.estimates[-1].aid, run.estimates[-1].filled_by) == ("imu", "imu+texture")


def test_texture_that_contradicts_shape_is_set_aside():
    """The pictures' depths are made too small, so that their texture shows less travel."""
    cabinets = tuple(Box((x, 0.75), (0.4, 0.5, 1.6)) for x in (2.5, 4.0, 5.5, 7.0))
    simulation = walk(
        Look(), replace(STOP_AND_GO, steps=((0.0, 0.0), (5.0, 0.0))), Building((Space(-1, -1, 8, 1),), boxes=cabinets)
    )
    assert not track(simulation).warnings
    nearer = with_textures(
        simulation, lambda textures: [replace(t, inverse_depth=1.5 * t.inverse_depth) for t in textures]
    )
    run = track(simulation, nearer)
    assert "texture is set aside" in run.warnings and worst_error(run) < 0.05


def test_it_comes_back_when_it_agrees_again_and_a_vague_match_says_nothing():
    trust, usable = TextureTrust(Notices()), []
    for error, sigma in [(0.2, 0.1)] * 2 + [(0.2, 0.01)] * 3 + [(0.01, 0.01)] * 2:
        trust.check(0.4, error, sigma)
        usable.append(trust.is_usable)
    assert usable == [True, True, True, False, False, False, True]


@pytest.mark.parametrize("seed", range(3))
def test_textures_of_every_size_and_content_are_survived(seed):
    rng = np.random.default_rng(seed)

    def wild(texture):
        size = np.s_[: rng.choice([1, 13, 30, 999]), : rng.choice([6, 14, 999])]
        scales = rng.choice([0, 1, 1, 1, -1, 1e-6, 1e6], 2).astype(np.float32)
        brightness, inverse_depth = scales[0] * texture.brightness[size], scales[1] * texture.inverse_depth[size]
        return replace(texture, lead=rng.choice([0, 0, -0.1, 5]), brightness=brightness, inverse_depth=inverse_depth)

    events = with_textures(STAINED, lambda textures: list(map(wild, textures)))[20:50]
    assert np.isfinite(track(STAINED, events).errors).all()
