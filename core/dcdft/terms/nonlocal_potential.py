"""The nonlocal part of the pseudopotentials, E = Σ f D |⟨β|ψ⟩|²: Kleinman and Bylander, PRL 48, 1425 (1982)."""

from dcdft.pseudo.species import Species
from dcdft.terms.sites import ProjectorSet
from dcdft.terms.term import Density, Problem, Term


class NonlocalPotential(Term):
    name = "nonlocal"

    @classmethod
    def projectors(cls, problem: Problem, species: Species) -> ProjectorSet:
        return ProjectorSet(species.projectors, species.strengths)

    def evaluate(self, density: Density) -> None:
        return None
