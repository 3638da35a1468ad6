"""A shop that does not know whether its new product is a hit. Each week's demand tells it a little more."""

import jaxmsp as msp

WEEKS = 5
DEMANDS = [10, 20, 40]
CHANCES = {"flop": [0.6, 0.3, 0.1], "hit": [0.1, 0.3, 0.6]}
COST, PRICE, STORAGE = 6, 10, 1


def build(stage: msp.Stage, node: tuple[int, str]) -> None:
    _, market = node
    stock = stage.state("stock", initial=20, lower=0, upper=80)
    ordered = stage.variable("ordered", lower=0)  # it arrives after this week's sales
    sold = stage.variable("sold", lower=0, upper=stage.random("demand", msp.Discrete(DEMANDS, CHANCES[market])))
    stage.constraint(sold <= stock.incoming)
    stage.constraint(stock.outgoing == stock.incoming - sold + ordered, name="balance")
    stage.cost(PRICE * sold - COST * ordered - STORAGE * (stock.incoming - sold))


lists = [[(week, market) for market in CHANCES] for week in range(WEEKS)]
edges = {
    (week, market): {(week + 1, market): 1.0} if week + 1 < WEEKS else {} for nodes in lists for week, market in nodes
}
graph = msp.Graph(edges, first=dict.fromkeys(lists[0], 0.5), hidden=lists)
model = msp.Model(graph, build, sense="max", name="hidden_demand")
