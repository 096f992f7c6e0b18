// Rows that are each the farthest from those before: LQ by reflectors, in which nothing can grow.
#pragma once

#include "algebra/scores.h"
#include "factor/householder.h"

namespace torchquat {

// What rounding alone leaves after `count` pivots, relative to the matrix.
template <class T>
T rounding_level(Index count) {
  return epsilon<T> * (8 + 4 * std::sqrt(T(count)));
}

template <class T>
class RowPivots {
 public:
  // Picks up to `count` rows, until the residual is down to `tolerance` times the panel's norm.
  // The first columns of `work` become L. A `preferred` row is taken while it isn't below √eps of
  // the best.
  RowPivots(Panel<T> work, Index count, T tolerance, Indices preferred = {})
      : count_(count), preferred_(std::move(preferred)) {
    Scores<T> lengths = squared_lengths(work);
    floor_ = std::max(lengths.sum() * tolerance * tolerance, negligible<T>);
    while (is_due(lengths)) {
      const Index length = shortlist_length(work.rows, work.columns - found());
      if (length < work.rows) {
        take_from_shortlist(work, lengths, length);
      } else {
        const Index row = choose(lengths, nullptr);
        reflect(work, lengths, row);
        rows.push_back(row);
      }
    }
  }

  Indices rows;

 private:
  // A shortlist serves while its best squared length is this share of the best left off it.
  static constexpr T good_enough = T(0.5);

  Index found() const { return rows.size(); }
  bool is_due(const Scores<T>& lengths) const { return found() < count_ && lengths.sum() > floor_; }

  // `names` are the rows that the scores belong to, if not all.
  Index choose(const Scores<T>& lengths, const Indices* names) const {
    Index best = lengths.best();
    T to_beat = std::max(lengths.get(best) * epsilon<T>, floor_);
    for (Index row : preferred_) {
      if (names) row = std::lower_bound(names->begin(), names->end(), row) - names->begin();
      if (lengths.get(row) > to_beat) {
        to_beat = lengths.get(row);
        best = row;
      }
    }
    return best;
  }

  // The pivot's own rounding goes, or it could be picked again.
  static void finish_row(Panel<T> work, Scores<T>& lengths, Index row, Index step) {
    for (Index j = step + 1; j < work.columns; ++j) work.set(row, j, {});
    lengths.set(row, 0);
  }

  RowReflector<T> reflect(Panel<T> work, Scores<T>& lengths, Index row) const {
    RowReflector<T> reflector(work.column_range(found(), work.columns), row);
    for_each(work.blocks(), 2 * (work.columns - found()),
             [&](Index b) { lengths.block(b) = reflector.apply(work.block_range(b, b + 1)); });
    finish_row(work, lengths, row, found());
    return reflector;
  }

  void take_from_shortlist(Panel<T> work, Scores<T>& lengths, Index length) {
    const Index first = found();
    auto [names, outside] = lengths.shortlist(length);
    names.insert(names.end(), preferred_.begin(), preferred_.end());
    std::sort(names.begin(), names.end());
    names.erase(std::unique(names.begin(), names.end()), names.end());
    OwnedPanel<T> list = take_rows(work, names);
    Scores<T> list_lengths = lengths.of_rows(names);
    std::vector<RowReflector<T>> reflectors;
    do {
      const Index row = choose(list_lengths, &names);
      reflectors.push_back(reflect(list, list_lengths, row));
      rows.push_back(names[row]);
    } while (is_due(list_lengths) &&
             list_lengths.get(list_lengths.best()) >= good_enough * outside);
    for_each(work.blocks(), 2 * (work.columns - first) * (found() - first), [&](Index b) {
      for (const auto& reflector : reflectors)
        lengths.block(b) = reflector.apply(work.block_range(b, b + 1));
    });
    for (Index step = first; step < found(); ++step) finish_row(work, lengths, rows[step], step);
  }

  Index count_;
  Indices preferred_;
  T floor_;
};

}  // namespace torchquat
