"""`slpisac soak`: does a long run keep its memory flat, and lose no frame?"""

import argparse

from tqdm import tqdm

from gr_slpisac.cli import options, output
from gr_slpisac.cli.main import EXIT_FAILED
from gr_slpisac.flowgraphs.loopback import private_link
from gr_slpisac.flowgraphs.soak import Soak
from gr_slpisac.link.versions import check_link_frame
from gr_slpisac.scenario import IMPAIRED_LINK

# A small array keeps the run short. In a long run the channel passes through bad spells, which a live system
# meets with an automatic target and a deadline.
_SIZES = {"frame.num_antennas": 4, "frame.num_rx_antennas": 2, "frame.num_users": 2}
_DEFAULT = IMPAIRED_LINK.changed({**_SIZES, "link.automatic_snr": True, "solver.deadline_s": 0.02})


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scenario_arguments(parser, required=False)
    parser.add_argument("--frames", type=int, default=100_000, metavar="N", help="default: 100000")
    output.add_json_flag(parser)


def run(arguments: argparse.Namespace) -> int:
    scenario = options.scenario_of(arguments, _DEFAULT, frames=arguments.frames)
    check_link_frame(scenario.frame)
    with (
        output.logs_on_stderr(),
        private_link(scenario) as private,
        tqdm(total=scenario.frames, unit="frame", disable=None) as progress,
    ):
        result = Soak(private).soak(lambda frames: progress.update(frames - progress.n))
    if arguments.json:
        output.print_json(result | output.solver_fields(scenario.solver))
    else:
        account = "{frames} frames found, {frames_away} while away, {frames_cut} cut by its {absences} absences"
        users = {f"User {user['user']}": account.format(**user) for user in result["users"]}
        rows = {
            **output.design_rows(result, scenario.solver.objective),
            **output.peak_rows(result, scenario.solver, scenario.frame),
            "Sensed": result["frames_sensed"],
            **output.packet_rows(result),
            **users,
        }
        memory = f"{result['memory_early_mb']:.0f} MB after warming up, {result['memory_late_mb']:.0f} MB at the end"
        output.print_rows({**rows, "Memory": memory, "Result": "passed" if result["passed"] else "FAILED"})
    return 0 if result["passed"] else EXIT_FAILED
