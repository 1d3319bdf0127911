"""Choose each running unit's replacement time, and count the spare parts that the next service window needs."""

import sys
from collections.abc import Sequence

import pandas as pd

from torchprog.cli.choice import add_saved_model, saved_model
from torchprog.cli.costs import add_cost_flags, cost_keywords
from torchprog.cli.flags import add_fleet_flags, command_parser, input_files
from torchprog.cli.planned import Planned, add_planned_flag, planned_files
from torchprog.cli.recall import fleet_for, running
from torchprog.files import check_outputs
from torchprog.report.sheets import for_terminal, write_table


def main(argv: Sequence[str]) -> None:
    parser = command_parser("plan", __doc__)
    add_saved_model(parser)
    add_cost_flags(parser, required=True)
    add_fleet_flags(parser)
    parser.add_argument("--out", metavar="FILE", help="the units, the most urgent first; by default, standard output")
    parser.add_argument(
        "--spares", metavar="FILE", help="the parts by mode or component; by default, shown on standard error"
    )
    parser.add_argument("--level", type=float, default=0.9, help="of the intervals on parts; by default, 0.9")
    add_planned_flag(parser)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    check_outputs(
        [arguments.out, arguments.spares], [arguments.model, *input_files(arguments), *planned_files(arguments)]
    )
    terms = cost_keywords(arguments)

    # Only now, so that --help does not wait for torch.
    from torchprog.planning.plan import by_urgency, plan
    from torchprog.planning.today import at_today

    model = saved_model(arguments)
    planned = Planned(model, arguments)
    fleet = at_today(running(fleet_for(model, arguments)), arguments.window)
    prognosis = model.predict(fleet, seed=arguments.seed, **planned.keywords(fleet))
    planned.check_units()
    units, spares = plan(prognosis, level=arguments.level, **terms)
    write_table(by_urgency(units), arguments.out)
    counts = pd.Series(fleet.weight).groupby(units["status"]).sum()
    others = "".join(f", {counts[status]:.0f} {status}" for status in ("deferred", "silent") if status in counts)
    day = "" if fleet.today is None else f"As of {fleet.today:%Y-%m-%d}, "
    print(f"{day}{counts.get('due', 0):.0f} of {counts.sum():.0f} units are due{others}.", file=sys.stderr)
    if arguments.spares:
        write_table(spares, arguments.spares)
    else:
        print("Parts for the window:", for_terminal(spares.round(2)), sep="\n", file=sys.stderr)
