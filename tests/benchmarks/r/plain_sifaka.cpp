// The Arnason-Schwarz likelihood of the sifaka, as a plain forward algorithm over distinct histories.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IMATRIX(stages);  // by history and year; 0 if the animal was not seen
  DATA_VECTOR(animals);
  DATA_SPARSE_MATRIX(design);  // by year: five survivals, three moves and four resightings
  PARAMETER_VECTOR(coefficients);
  vector<Type> logits = design * coefficients;
  vector<Type> rates = invlogit(logits);

  Type total = 0;
  for (int history = 0; history < stages.rows(); history++) {
    int first = 0;
    while (stages(history, first) == 0) first++;
    vector<Type> alive(5), next(5);
    alive.setZero();
    alive(stages(history, first) - 1) = 1;
    Type dead = 0;
    for (int year = first; year + 1 < stages.cols(); year++) {
      vector<Type> now = rates.segment(12 * year, 12);
      vector<Type> survivors = alive * now.head(5);
      dead += alive.sum() - survivors.sum();
      next << 0, survivors(0), survivors(1) + survivors(2) * (1 - now(5)),
          survivors(2) * now(5) + survivors(3) * (1 - now(6)) + survivors(4) * now(7),
          survivors(3) * now(6) + survivors(4) * (1 - now(7));
      int seen = stages(history, year + 1) - 1;
      alive.setZero();
      if (seen >= 0) {
        alive(seen) = next(seen) * now(7 + seen);
        dead = 0;
      } else {
        for (int stage = 1; stage < 5; stage++) alive(stage) = next(stage) * (1 - now(7 + stage));
      }
    }
    total -= animals(history) * log(alive.sum() + dead);
  }
  return total;
}
