"""The paper's program (7). `model` has its symbols, and `variants` what the other kinds of problem change.

    minimise    lambda epsilon + sum(s_ik) / N                          (7a)
    subject to  x in X                                                  (7b)
                b_jk + <a_jk, xi_ik> + <gamma_ijk, d_k - C_k xi_ik> <= s_ik    (7c)
                dual_norm(C_k' gamma_ijk - a_jk) <= lambda              (7d)
                gamma_ijk >= 0                                          (7e)

for each sample i, piece j and block k.
"""

from dataclasses import dataclass, field

import cvxpy as cp

from trustdro.engines.conic.model import ConicModel, picked


@dataclass
class Statement:
    """A program in the parts that a variant may replace."""

    objective: cp.Expression
    feasible: list[cp.Constraint]
    epigraph: list[cp.Constraint]
    dual_norm: list[cp.Constraint]
    signs: list[cp.Constraint]
    costs: cp.Variable  # what the objective averages
    others: list[cp.Constraint] = field(default_factory=list)

    def problem(self) -> cp.Problem:
        """Each constraint without a label of its own gets its equation's number."""
        numbered = {"(7b)": self.feasible, "(7c)": self.epigraph, "(7d)": self.dual_norm, "(7e)": self.signs}
        labelled = [c.set_label(c.label or number) for number, part in numbered.items() for c in part]
        return cp.Problem(cp.Minimize(self.objective), labelled + self.others)


def paper_program(m: ConicModel, lambda_: cp.Expression) -> Statement:
    s_by_piece = picked(m.s.T, m.pieces.piece_block)
    return Statement(
        objective=lambda_ * m.epsilon + m.mean(m.s),  # (7a)
        feasible=[*m.feasible_set.values(), *m.own],  # (7b)
        epigraph=[m.b + m.a_xi + m.gamma_slack <= s_by_piece],  # (7c)
        dual_norm=[norm <= lambda_ for norm in m.dual_norm()],  # (7d)
        signs=[] if m.gamma is None else [m.gamma >= 0],  # (7e)
        costs=m.s,
    )
