"""Choose each running unit's replacement time, and count the spare parts that the next service window needs."""

import sys
from collections.abc import Sequence

from torchprog.cli.choice import add_saved_model, saved_model
from torchprog.cli.costs import add_cost_flags, cost_keywords
from torchprog.cli.flags import add_fleet_flags, command_parser, input_files
from torchprog.cli.output import check_outputs
from torchprog.cli.recall import fleet_for, running
from torchprog.report.sheets import write_table


def main(argv: Sequence[str]) -> None:
    parser = command_parser("plan", __doc__)
    add_saved_model(parser)
    add_cost_flags(parser, required=True)
    add_fleet_flags(parser)
    parser.add_argument("--out", metavar="FILE", help="the units, the most urgent first; by default, standard output")
    parser.add_argument("--spares", metavar="FILE", help="the parts by mode; by default, shown on standard error")
    parser.add_argument("--level", type=float, default=0.9, help="of the intervals on parts; by default, 0.9")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    check_outputs([arguments.out, arguments.spares], [arguments.model, *input_files(arguments)])
    terms = cost_keywords(arguments)

    from torchprog.planning.plan import plan  # Only now, so that --help does not wait for torch.

    model = saved_model(arguments)
    prognosis = model.predict(running(fleet_for(model, arguments)), seed=arguments.seed)
    units, spares = plan(prognosis, level=arguments.level, **terms)
    write_table(units.sort_values(["replace_in", "risk"], ascending=[True, False]), arguments.out)
    if arguments.spares:
        write_table(spares, arguments.spares)
    else:
        print(f"{units['due'].sum()} of {len(units)} units are due. Parts for the window:", file=sys.stderr)
        print(spares.round(2).to_string(index=False), file=sys.stderr)
