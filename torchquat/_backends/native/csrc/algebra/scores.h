// A number for each row of a panel, and the search for the largest.
#pragma once

#include <numeric>

#include "algebra/panel.h"

namespace torchquat {

template <class T>
class Scores {
 public:
  explicit Scores(Index rows)
      : rows_(rows), blocks_(divide_up(rows, lanes<T>)), data_(allocate<Vector<T>>(blocks_)) {
    std::fill_n(data_.get(), blocks_, Vector<T>());
  }

  Vector<T>& block(Index b) { return data_[b]; }
  const Vector<T>& block(Index b) const { return data_[b]; }
  T get(Index i) const { return data_[i / lanes<T>][i % lanes<T>]; }
  void set(Index i, T score) { data_[i / lanes<T>][i % lanes<T>] = score; }

  T sum() const {
    return lane_sum(std::accumulate(data_.get(), data_.get() + blocks_, Vector<T>()));
  }

  // The first row with the largest score. It is a row whatever the scores, NaN included.
  Index best() const {
    Vector<T> top = Vector<T>() - infinity<T>;
    Mask<Vector<T>> place{}, here{};
    const auto compare = [&](Vector<T> scores) {
      place = scores > top ? here : place;
      top = larger(top, scores);
      here += 1;
    };
    for (Index b = 0; b < rows_ / lanes<T>; ++b) compare(data_[b]);
    if (rows_ % lanes<T>) {
      Vector<T> last = data_[blocks_ - 1];
      for (Index lane = rows_ % lanes<T>; lane < lanes<T>; ++lane) last[lane] = -infinity<T>;
      compare(last);
    }
    const T score = lane_max(top);
    Index row = rows_ - 1;
    for (int lane = 0; lane < lanes<T>; ++lane) {
      if (top[lane] == score) row = std::min(row, Index(place[lane]) * lanes<T> + lane);
    }
    return row;
  }

  // The `count` best rows in ascending order, and a bound on the scores of all others.
  std::pair<Indices, T> shortlist(Index count) const {
    Indices names;
    if (count >= rows_) {
      names.resize(rows_);
      std::iota(names.begin(), names.end(), 0);
      return {names, -infinity<T>};
    }
    // A heap of the best so far, with the worst of them on top. Few rows get into it.
    using Ranked = std::pair<T, Index>;
    std::vector<Ranked> heap;
    for (Index i = 0; i < rows_; ++i) {
      const Ranked entry{-larger(-infinity<T>, get(i)), i};
      if (Index(heap.size()) > count) {
        if (entry.first >= heap.front().first) continue;
        std::pop_heap(heap.begin(), heap.end());
        heap.pop_back();
      }
      heap.push_back(entry);
      std::push_heap(heap.begin(), heap.end());
    }
    for (Index i = 1; i <= count; ++i) names.push_back(heap[i].second);
    std::sort(names.begin(), names.end());
    return {names, -heap.front().first};
  }

  Scores of_rows(const Indices& rows, Index spare = 0) const {
    Scores result(rows.size() + spare);
    for (std::size_t i = 0; i < rows.size(); ++i) result.set(i, get(rows[i]));
    return result;
  }

 private:
  Index rows_, blocks_;
  Buffer<Vector<T>> data_;
};

// A panel too large for the cache is searched on a shortlist of its rows, and then takes all the
// steps found there in one pass. This is the list's length, or all `rows` for a small panel.
inline Index shortlist_length(Index rows, Index columns) {
  const Index length = std::max<Index>((1 << 14) / std::max<Index>(columns, 1), 64);
  return rows * columns > 1 << 17 && rows >= 4 * length ? length : rows;
}

template <class T>
TORCHQUAT_INLINE Vector<T> squared_row_norms(const Panel<T> block) {
  Vector<T> sum{};
  for (Index j = 0; j < block.columns; ++j) sum += squared_modulus(block(0, j));
  return sum;
}

template <class T>
Scores<T> squared_lengths(Panel<T> panel) {
  Scores<T> lengths(panel.rows);
  for_each(panel.blocks(), panel.columns,
           [&](Index b) { lengths.block(b) = squared_row_norms(panel.block_range(b, b + 1)); });
  return lengths;
}

}  // namespace torchquat
