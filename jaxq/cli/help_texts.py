"""The prose and the examples of `--help`."""

ABOUT = "Solve, sweep and size queueing models, and fit them to measured data."

OVERVIEW = """\
examples:
  jaxq solve queue.toml --set service.mean=0.8
  jaxq sweep queue.toml --vary arrivals.rate=0.1:0.9:50 --metric loss
  jaxq sensitivity queue.toml loss
  jaxq dimension queue.toml waiting_room --at-most loss=1e-6
  jaxq fit requests.csv --phases 4 --save arrivals.toml
  jaxq staff calls.csv --handling-time 240 --service-level 80% --within 20

a model file, such as queue.toml:
  kind = "SingleServerQueue"
  waiting_room = 10
  arrivals = { kind = "Poisson", rate = 0.7 }
  service = { kind = "Erlang", stages = 2, mean = 1.0 }

jaxq COMMAND --help gives a command's flags and more examples.
The exit status is 0 for an answer, 1 if there is none to trust, and 2 for bad input.
"""

USAGE = {
    "solve": "MODEL",
    "sweep": "MODEL --vary PATH=VALUES",
    "sensitivity": "MODEL METRIC",
    "dimension": "MODEL PATH --at-most METRIC=BOUND",
    "allocate": "MODEL --holding-cost COST --server-cost COST --max-servers N",
    "fit": "DATA",
    "staff": "DATA --handling-time TIME",
}

COMMANDS = {
    "solve": (
        "solve a model and show its metrics",
        """\
A VALUE is a number (0.8, 80%, 425/1800), a list (1,2 or [[0,1],[0,0]]), none, a
word, a law such as 'Gamma(mean=1, scv=2)', or a .toml, .json or .csv file.

examples:
  jaxq solve queue.toml
  jaxq solve queue.toml --set waiting_room=none --metric 'wait_quantile(0.99)'
  jaxq solve queue.toml --set 'service=Deterministic(mean=1)' --json
  jaxq solve tandem.toml --compare --plot methods.png
  jaxq solve network.toml --method recursion --option steps=200
""",
    ),
    "sweep": (
        "solve a model over a grid of values",
        """\
VALUES include both ends:
  0.1:0.9:50      50 values, evenly spaced
  0:100:+10       in steps of 10
  1:20            every whole number
  1e-3:1:30:log   30 values, evenly spaced on a log scale
  1,2,5,none      a list
PATH:scale multiplies a whole field, as in unicast.load:scale=0.5:2:16.

examples:
  jaxq sweep queue.toml --vary arrivals.rate=0.1:0.9:50 --metric loss
  jaxq sweep queue.toml --vary waiting_room=1:30 -m loss --plot loss.png
  jaxq sweep queue.toml --vary waiting_room=5,10 --vary service.mean=1,2 -o grid.csv
""",
    ),
    "sensitivity": (
        "rank the parameters by their effect on a metric",
        """\
An elasticity is the percentage by which the metric moves for 1% of the parameter.

examples:
  jaxq sensitivity queue.toml loss
  jaxq sensitivity tandem.toml 'blocking[1]' --plot effects.png
""",
    ),
    "dimension": (
        "find the fewest servers or places, or the greatest load, within bounds",
        """\
examples:
  jaxq dimension queue.toml waiting_room --at-most loss=1e-6
  jaxq dimension queue.toml arrivals.rate --at-most mean_wait=2 --plot edge.png
  jaxq dimension centre.toml servers --at-least 'service_level(0.33)=80%'
  jaxq dimension link.toml capacity --at-most unicast_blocking=1% --save new.toml
""",
    ),
    "allocate": (
        "choose the servers at each node of a network, at least cost",
        """\
A cost or limit is one number, or a list with one for each node.

examples:
  jaxq allocate network.toml --holding-cost 5 --server-cost 2,3,4 --max-servers 20
  jaxq allocate network.toml --holding-cost 5 --server-cost 2 --max-servers 20 \\
      --budget 24 --at-most utilization=0.7
""",
    ),
    "fit": (
        "fit an arrival process or a duration law to measured data",
        """\
The fit's times are in seconds, and its rates per second.

examples:
  jaxq fit requests.csv --phases 4 --save arrivals.toml --plot fit.png
  jaxq solve queue.toml --set arrivals=arrivals.toml
  jaxq fit requests.csv --durations --column latency --toml
  jaxq fit requests.csv --law lognormal --column latency
""",
    ),
    "staff": (
        "find the agents that each interval of a call centre needs",
        """\
A TIME is in seconds unless it has a unit (4min, 0.5h). A SHARE is 0.8 or 80%.

examples:
  jaxq staff calls.csv --handling-time 240 --service-level 80% --within 20
  jaxq staff calls.csv --aht 4min --patience 3min --shrinkage 30% -o roster.csv
  jaxq staff calls.csv --aht 4min --interval 30min --plot roster.png
""",
    ),
}
