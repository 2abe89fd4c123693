/** Chooses among the listed designs by the rule of `pick`, from figures that Python worked out. */
class Chooser {
  constructor(data, table) {
    Object.assign(this, data, { table, rows: [...table.rows.keys()], onChange: () => {} });
    this.form = document.querySelector("#choose form");
    this.select = this.form.querySelector("select");
    this.fields = [...this.form.querySelectorAll("input")];
    const all = document.getElementById("all-designs");
    table.isOffered = (i) => all.checked || this.isShortlisted[i] || [this.recommended, this.chosen].includes(i);
    this.form.addEventListener("submit", (event) => event.preventDefault());
    for (const control of [this.form, all]) control.addEventListener("input", () => this.update());
  }

  update() {
    let [limits, problem] = [[], ""];
    this.fields.forEach((field, j) => {
      field.ariaInvalid = null;
      try {
        if (field.value.trim()) limits.push({ ...this.limits[j], bound: parseNumber(field.value) });
      } catch (error) {
        [field.ariaInvalid, problem] = [true, error.message];
      }
    });
    const goal = this.goals[this.select.selectedIndex];
    const isUnchanged = goal === this.goals[0] && this.fields.every((x) => x.value === x.defaultValue);
    this.chosen = problem ? null : isUnchanged ? this.recommended : this.best(goal, limits);
    this.isBeyond = (i) => this.shortfall(i, limits, true) > 0;
    this.table.rows.forEach((row, i) => {
      row.classList.toggle("chosen", i === this.chosen);
      row.classList.toggle("beyond", i !== this.chosen && this.isBeyond(i));
    });
    this.table.filter();
    this.explain(goal, limits, problem);
    this.onChange();
  }

  /** By what share of a limit a design misses it at worst, by its range or by its estimate. */
  shortfall(i, limits, byRange) {
    const misses = limits.map(({ quantity, role, bound }) => {
      const [ends, sign] = role === "at_most" ? [this.upper, 1] : [this.lower, -1];
      const value = (byRange ? ends : this.estimates)[quantity][i] ?? sign * Infinity;
      return (sign * (value - bound)) / (Math.abs(bound) || 1) - 1e-9;
    });
    return Math.max(-Infinity, ...misses);
  }

  best(goal, limits) {
    const meeting = (byRange) => this.rows.filter((i) => this.shortfall(i, limits, byRange) <= 0);
    const eligible = meeting(true).filter((i) => this.mayBePicked[i]);
    if (!eligible.length) return null;
    // A balance aims at the best that each objective can be within the limits.
    const aims = this.merits.map((own) => Math.max(...meeting(false).map((i) => own[i] ?? -Infinity)));
    const leads = (i) => this.merits.map((own, j) => (own[i] ?? -Infinity) - aims[j]);
    const worth = (i) => (goal.worth ? (goal.worth[i] ?? -Infinity) : Math.min(...leads(i))) + this.bonus[i];
    const highest = Math.max(...eligible.map(worth));
    const total = (i) => leads(i).reduce((a, b) => a + b);
    return eligible.filter((i) => worth(i) >= highest - this.tie).sort((a, b) => total(b) - total(a))[0];
  }

  explain(goal, limits, problem) {
    const card = document.getElementById("chosen");
    const name = (i) => this.table.texts[i][0];
    let [row, text] = [this.chosen, problem];
    if (row !== null) {
      text = `Design ${name(row)} suits best.${row === this.recommended ? " It is the recommended one." : ""}`;
    } else if (!problem) {
      const miss = (i) => this.shortfall(i, limits, true);
      row = limits.length ? (this.rows.filter((i) => this.mayBePicked[i]).sort((a, b) => miss(a) - miss(b))[0] ?? null) : null;
      text = `No listed design is sure to meet that.${row === null ? "" : ` Design ${name(row)} comes nearest.`}`;
    }
    card.querySelector(".lead").textContent = text;
    const entry = ([label, value]) => {
      const [pair, term, detail] = ["div", "dt", "dd"].map((tag) => document.createElement(tag));
      [term.textContent, detail.textContent] = [label, value];
      pair.append(term, detail);
      return pair;
    };
    card.querySelector("dl").replaceChildren(...(row === null ? [] : this.table.entries(row).map(entry)));
    card.querySelector(".proof").hidden = Boolean(problem);
    card.querySelector("code").textContent = this.commandFor(goal, limits);
  }

  commandFor(goal, limits) {
    const joined = ([start, between, end], parts) => start + parts.join(between) + end;
    const lists = ["at_least", "at_most"].map((role) => {
      const entries = limits.filter((x) => x.role === role).map(({ entry, bound }) => entry.join(bound));
      return entries.length ? joined(this.command[role], entries) : "";
    });
    return joined(this.command.call, [goal.argument, ...lists].filter(Boolean)).trim();
  }
}
