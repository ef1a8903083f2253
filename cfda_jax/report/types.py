"""The types of a cohort as a command gives them: their tables, and a sentence on each. Nothing here draws."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

import cfda_jax.describe as describe
from cfda_jax.clustering.typology import Typology
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.time_text import instant_text, length_text, period_text
from cfda_jax.data.window import common_window
from cfda_jax.errors import DataWarning
from cfda_jax.report.phrases import state_text
from cfda_jax.report.privacy import are_tiny_sizes, personal_covariates, small_levels, without_levels
from cfda_jax.wording import individuals, joined, percent

# A type is told by its time in a state if that exceeds the other types' by this share of the window.
MIN_EXCESS = 0.1
# Otherwise it is told by the moment, among so many, at which it stands out most.
N_MOMENTS = 101


def mean_times(table: pd.DataFrame, paths: Trajectories) -> pd.DataFrame:
    """Take the mean times out of a table of `describe.types`, with the states as the columns."""
    states_by_column = {f"time in {state}": state for state in paths.states}
    times = table.reindex(columns=list(states_by_column), fill_value=0.0)
    return times.set_axis(pd.Index(list(states_by_column.values()), tupleize_cols=False), axis=1)


@dataclass(frozen=True)
class Types:
    """A typology or Ward's clusters, with the tables that describe them."""

    clusterer: Typology | Ward
    paths: Trajectories
    """The cohort, or a random sample of a stream."""
    labels: Int[np.ndarray, " path"]
    """The types of `paths`, with -1 for those who have none."""
    table: pd.DataFrame
    """The result of `describe.types` for everyone, and not only for a sample."""
    n_without_type: int = 0
    n_without_weight: int = 0
    """How many have a type and the weight 0. The table does not count them."""
    formula: str | None = None
    odds_ratios: pd.DataFrame | None = None
    """The result of `describe.membership` for this formula."""

    @cached_property
    def shown_types(self) -> pd.Index:
        """The types that are not tiny."""
        return self.table.index[~are_tiny_sizes(self.table["count"].to_numpy())]

    @cached_property
    def is_shown(self) -> Bool[np.ndarray, " path"]:
        """Whether each path is counted in a type that is not tiny."""
        return np.isin(self.labels, self.shown_types) & (self.paths.weights > 0)

    def public_table(self, show_ids: bool) -> pd.DataFrame:
        """Give the table with routes as text. Unless ids are shown, it has nothing that describes few individuals."""
        table = self.table.assign(route=[" > ".join(map(str, route)) for route in self.table["route"]])
        if show_ids:
            return table
        covariates = self.paths.covariates
        private_columns = [f"{name} = {level}" for name, level in small_levels(self.paths)]
        for name in personal_covariates(self.paths):
            private_columns += [column for column in table if column.startswith(f"{name} = ")]
            # A measurement may differ for everyone, as an id does, but its mean is of use and names nobody.
            if name in covariates and covariates[name].dtype.kind != "f":
                private_columns.append(f"mean {name}")
        sizes = ["count", "share"]
        details = table.drop(columns=[*sizes, *private_columns], errors="ignore")
        return table[sizes].join(details.loc[self.shown_types])

    def public_odds_ratios(self, show_ids: bool) -> pd.DataFrame:
        """Give the odds ratios. Unless ids are shown, those of tiny types and of small or personal levels are not."""
        assert self.odds_ratios is not None
        if show_ids:
            return self.odds_ratios
        personal = personal_covariates(self.paths)
        small = small_levels(self.paths)

        def is_public(cluster: int, term: str, baseline: object) -> bool:
            has_small_level = any(
                str(name) in term and (f"[T.{level}]" in term or level == baseline) for name, level in small
            )
            return cluster in self.shown_types and not has_small_level and without_levels(term, personal) == term

        rows = self.odds_ratios.reset_index().itertuples()
        return self.odds_ratios.loc[[is_public(row.type, row.term, row.baseline) for row in rows]]

    def headline(self) -> str:
        """Say how many were sorted into how many types, over which time, and with which shares."""
        records = records_of(self.paths)
        members = individuals(round(self.table["count"].sum()))
        period = period_text(*common_window(records), None, records.scale)
        shares = joined(map(percent, self.table["share"]))
        whole = "their weight" if records.is_weighted else "them"
        text = f"The paths of {members}, {period}, were sorted into {len(self.table)} types, with {shares} of {whole}."
        if self.n_without_type:
            text += f" Another {self.n_without_type:,} got no type, having been seen for no time."
        if self.n_without_weight:
            text += f" Another {self.n_without_weight:,} got a type but no place in the counts, having the weight 0."
        return text

    def sentence(self, cluster: int) -> str:
        """Give a type's size, and what tells it from the others."""
        count = round(self.table.loc[cluster, "count"])
        name = f"Type {cluster} ({individuals(count)}, {percent(self.table.loc[cluster, 'share'])})"
        if cluster not in self.shown_types:
            return f"{name} is tiny: so few may be outliers, and are not described."
        if len(self.shown_types) == 1:
            return f"{name} is the only one that is not tiny."
        return f"{name} {self._contrast_of_times(cluster) or self._contrast_at_a_moment(cluster)}."

    def _others_text(self, cluster: int) -> str:
        """Name the types with which one is compared. Tiny ones are not, since their figures would then follow."""
        other_types = self.shown_types.drop(cluster)
        if len(other_types) == 1:
            return f"type {other_types[0]}"
        return "the other types" if len(self.shown_types) == len(self.table) else "the other types that are not tiny"

    def _contrast_of_times(self, cluster: int) -> str | None:
        """Name the state in which a type spends clearly more time than the others do, if there is one.

        Another type may spend nearly as long there, or longer. A second state must then tell the two apart.
        """
        records = records_of(self.paths)
        if records.scale.logged:
            return None
        start, end = common_window(records)
        least_excess = MIN_EXCESS * (end - start)
        times = mean_times(self.table, self.paths)
        type_times = times.loc[cluster].to_numpy()
        other_types = self.shown_types.drop(cluster)
        other_times = np.average(times.loc[other_types], axis=0, weights=self.table.loc[other_types, "share"])

        def contrast(code: int, compared_times: np.ndarray, compared_name: str) -> str:
            length = length_text(type_times[code], records.scale, digits=3)
            compared_length = length_text(compared_times[code], records.scale, digits=3)
            if compared_length.partition(" ")[2] == length.partition(" ")[2]:
                compared_length = compared_length.partition(" ")[0]
            return f"{length} in {state_text(times.columns[code])}, against {compared_length} in {compared_name}"

        first = int(np.argmax(type_times - other_times))
        if type_times[first] - other_times[first] < least_excess:
            return None
        text = f"spends a mean of {contrast(first, other_times, self._others_text(cluster))}"
        rival = times.loc[other_types].iloc[:, first].idxmax()
        rival_times = times.loc[rival].to_numpy()
        if type_times[first] - rival_times[first] >= least_excess:
            return text
        second = int(np.argmax(type_times - rival_times))
        if type_times[second] - rival_times[second] < least_excess:
            return None
        return f"{text}, and {contrast(second, rival_times, f'type {rival}')}"

    def _contrast_at_a_moment(self, cluster: int) -> str:
        """Name the time and the state at which a type's share most exceeds that of the others."""
        records = records_of(self.paths)
        start, end = common_window(records)
        moments = np.linspace(start, end, N_MOMENTS)
        is_member = self.labels == cluster
        # The whole cohort has already given any such warning.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            type_shares = describe.state_probabilities(self.paths[is_member], moments, prolong=False)
            is_other = ~is_member & self.is_shown
            other_shares = describe.state_probabilities(self.paths[is_other], moments, prolong=False)
        excesses = (type_shares - other_shares).fillna(-np.inf).to_numpy()
        row, code = np.unravel_index(excesses.argmax(), excesses.shape)
        among = "of its members who were seen then" if records.censoring else "of its members"
        moment = instant_text(float(moments[row]), records.scale)
        state = state_text(type_shares.columns[code])
        return (
            f"stands out most at {moment}, when {percent(type_shares.iloc[row, code])} {among} are in {state}, against "
            f"{percent(other_shares.iloc[row, code])} in {self._others_text(cluster)}"
        )
