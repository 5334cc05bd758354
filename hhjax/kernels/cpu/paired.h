// Two vectors of lanes as one. A move is a long chain of loads, and a second chain fills its waits.
#ifndef HHJAX_PAIRED_H
#define HHJAX_PAIRED_H

#include "simd.h"

namespace hh {
namespace {

template <class V>
struct Two {
  V front;
  V back;

  Two() = default;
  HH_STEP Two(const V& first, const V& second) : front(first), back(second) {}
  template <class Other>
  HH_STEP explicit Two(const Two<Other>& other) : front(V(other.front)), back(V(other.back)) {}
};

template <class V>
HH_STEP Two<V> two(const V& front, const V& back) {
  return {front, back};
}

// An operand's part for each vector. A plain number serves both.
template <class T>
HH_STEP const T& front(const T& x) {
  return x;
}
template <class T>
HH_STEP const T& back(const T& x) {
  return x;
}
template <class V>
HH_STEP const V& front(const Two<V>& x) {
  return x.front;
}
template <class V>
HH_STEP const V& back(const Two<V>& x) {
  return x.back;
}

#define HH_BINARY(op)                                     \
  template <class V, class Y>                             \
  HH_STEP auto operator op(const Two<V>& x, const Y& y) { \
    return two(x.front op front(y), x.back op back(y));   \
  }
#define HH_ASSIGNING(op, assign)                        \
  HH_BINARY(op)                                         \
  template <class V, class Y>                           \
  HH_STEP void operator assign(Two<V>& x, const Y& y) { \
    x = x op y;                                         \
  }
// clang-format off
HH_ASSIGNING(+, +=)
HH_ASSIGNING(-, -=)
HH_ASSIGNING(&, &=)
HH_ASSIGNING(|, |=)
HH_BINARY(*)
HH_BINARY(/)
HH_BINARY(^)
HH_BINARY(<<)
HH_BINARY(>>)
HH_BINARY(<)
HH_BINARY(<=)
HH_BINARY(>)
HH_BINARY(>=)
HH_BINARY(==)

template <class V>
HH_STEP Two<V> operator~(const Two<V>& x) {
  // clang-format on
  return {~x.front, ~x.back};
}
template <class V>
HH_STEP Two<V> operator-(const Two<V>& x) {
  return {-x.front, -x.back};
}

struct Paired {
  static constexpr int kHalf = Many::kWidth;
  static constexpr int kWidth = 2 * kHalf;
  using Int = Two<Many::Int>;
  using Half = Two<Many::Half>;
  using Real = Two<Many::Real>;
  using Word = Two<Many::Word>;
  using Time = Two<Many::Time>;
  template <class T>
  using Rows = Two<Many::Rows<T>>;

#define HH_EACH(name)                                            \
  template <class... Operands>                                   \
  static HH_STEP auto name(const Operands&... x) {               \
    return two(Many::name(front(x)...), Many::name(back(x)...)); \
  }
  // clang-format off
  HH_EACH(mask)
  HH_EACH(pick)
  HH_EACH(guessed)
  HH_EACH(all)
  HH_EACH(below)
  HH_EACH(low)
  HH_EACH(high)
  HH_EACH(real)
  HH_EACH(bits)
  HH_EACH(from_bits)
  HH_EACH(later)
  HH_EACH(plus_times)
  HH_EACH(lesser)
  HH_EACH(locate)

  static HH_STEP bool any(const Int& mask) {
    // clang-format on
    return Many::any(mask.front | mask.back);
  }
  static HH_STEP bool any_halted(const Time& clock, const Time& until, const Int& actors) {
    return any({Many::halt_signs(clock.front, until.front, actors.front),
                Many::halt_signs(clock.back, until.back, actors.back)});
  }
  static HH_STEP u32 halted(const Time& clock, const Time& until, const Int& actors) {
    return Many::halted(clock.front, until.front, actors.front) |
           Many::halted(clock.back, until.back, actors.back) << u32{kHalf};
  }

  template <class V>
  static HH_STEP auto get(const Two<V>& from, int lane) {
    return Many::get(lane < kHalf ? from.front : from.back, lane % kHalf);
  }
  template <class V, class T>
  static HH_STEP void put(Two<V>& to, int lane, T value) {
    Many::put(lane < kHalf ? to.front : to.back, lane % kHalf, value);
  }
  template <class V>
  static HH_STEP void aim(Two<V>& rows, int lane, const Buffer& buffer, i64 slot) {
    Many::aim(lane < kHalf ? rows.front : rows.back, lane % kHalf, buffer, slot);
  }

  static HH_STEP Int join(const Ints& x, const Ints& y) { return {x, y}; }
  static HH_STEP Quad<Int> join(const Quad<Ints>& x, const Quad<Ints>& y) {
    return {{x.a, y.a}, {x.b, y.b}, {x.c, y.c}, {x.d, y.d}};
  }
  template <class From, class At>
  static HH_STEP auto gather(const From& from, const Two<At>& index) {
    return join(Many::gather(front(from), index.front), Many::gather(back(from), index.back));
  }
  template <class V, class At>
  static HH_STEP void scatter(const Two<V>& rows, const Two<At>& index, const Int& value) {
    Many::scatter(rows.front, index.front, value.front);
    Many::scatter(rows.back, index.back, value.back);
  }
};

}  // namespace
}  // namespace hh
#endif
