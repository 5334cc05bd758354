// A round of treatment, as in rounds.py.
#ifndef HHJAX_ROUNDS_H
#define HHJAX_ROUNDS_H

#include "streams.h"

namespace hh {
namespace {

inline constexpr i32 kCertain = 0x7fffffff;  // as a threshold

struct Participant {
  i64 word;
  i64 household;
  i64 type;
  bool is_infected;
  bool is_willing;
};

struct Visit {
  bool is_reached;
  bool is_positive;
  bool dose_works;
};

struct Costs {
  i64 doses;
  i64 tests;
};

// The indices of the words for the next case, and for the next person who is not infected.
struct NextWords {
  i64 cases;
  i64 others;
};

HH_STEP i64 count_ones(u64 word) {
#if defined(__CUDACC__)
  return __popcll(word);
#else
  return __builtin_popcountll(word);
#endif
}

// A binomial variate, from two random bits a trial. Each trial is a 31-bit number that succeeds if
// it is at most the threshold, and a bit is drawn only for those that still match the threshold's.
HH_STEP i64 successes(u64 seed, i64 trials, i32 threshold) {
  if (threshold < 0 || threshold == kCertain) return threshold < 0 ? 0 : trials;
  i64 below = 0;
  i64 words = 0;
  for (i32 bit = 30; bit >= 0 && trials > 0; --bit) {
    i64 ones = 0;
    for (i64 left = trials; left > 0; left -= 64)
      ones += count_ones(branch(seed, words++) >> u64(left < 64 ? 64 - left : 0));
    const bool is_set = ((threshold >> bit) & 1) != 0;
    if (is_set) below += trials - ones;
    trials = is_set ? ones : trials - ones;
  }
  return below + trials;
}

struct Treatment {
  u64 position;
  u64 stride;
  Epoch round;  // a copy, which no store to a count can touch

  HH_STEP u64 word(i64 index) const { return mix(position + (u64(index + 1) * stride)); }
  HH_STEP bool reaches(u32 half) const { return exceeds<One>(~half, i32(round.treat)) == 0; }
  HH_STEP bool reaches_household(i64 household) const {
    return reaches(One::high(word(household)));
  }

  HH_STEP Visit visit(const Participant& person) const {
    const u64 own = word(person.word);
    const u32 test = One::low(own);
    const u32 reach = One::high(own);
    const bool is_met =
        round.by_household != 0 ? reaches_household(person.household) : reaches(reach);
    const bool is_eligible = person.is_willing && ((round.who >> person.type) & 1) != 0;
    const i32 positives = i32(person.is_infected ? round.sensitivity : round.false_positives);
    // These are masks, since a branch on a random bit is slow.
    const i32 is_reached = One::mask(is_met) & One::mask(is_eligible);
    Visit found{};
    found.is_reached = is_reached != 0;
    found.is_positive = (is_reached & ~exceeds<One>(test, positives)) != 0;
    found.dose_works = exceeds<One>(next_half(test, reach), i32(round.efficacy)) == 0;
    return found;
  }

  // It returns 1 if the person was infected and is cured, and else 0.
  HH_STEP i32 treat_person(const Participant& person, bool lives_with_positive,
                           Costs& costs) const {
    const Visit found = visit(person);
    const i32 is_dosed =
        i32{found.is_positive} | (i32{lives_with_positive} & i32{person.is_willing});
    costs.doses += is_dosed;
    costs.tests += i64{found.is_reached} & round.screens;
    return is_dosed & i32{found.dose_works} & i32{person.is_infected};
  }

  // `counts` has one household's cases by type, and `size_of(type)` its people.
  template <class Count, class SizeOf>
  HH_STEP void treat_household(i64 household, Span<Count> counts, const SizeOf& size_of,
                               NextWords& next, Costs& costs) const {
    const auto each_person = [&](NextWords words, const auto& work) HH_INLINE {
      for (i64 type = 0; type < counts.size; ++type) {
        const i64 count = counts[type];
        const i64 size = size_of(type);
        for (i64 member = 0; member < size; ++member) {
          const bool is_infected = member < count;
          const i64 own = member + (is_infected ? words.cases : words.others - count);
          work(Participant{own, household, type, is_infected, true});
        }
        words.cases += count;
        words.others += size - count;
      }
      return words;
    };
    i32 positives = 0;
    if (round.then_household != 0) {
      i64 tests = 0;
      const NextWords after = each_person(next, [&](const Participant& person) HH_INLINE {
        const Visit found = visit(person);
        tests += i64{found.is_reached};
        positives += i32{found.is_positive};
      });
      if (positives == 0) {
        costs.tests += tests;
        next = after;
        return;
      }
    }
    next = each_person(next, [&](const Participant& person) HH_INLINE {
      counts[person.type] = Count(counts[person.type] - treat_person(person, positives > 0, costs));
    });
  }

  // Unless `then_household`, people of one type who are not infected need only be counted. This
  // draws from the word of the first of them, and keeps the reference's law but not its numbers.
  HH_STEP i64 reached_among(i64 first_word, i64 candidates) const {
    return successes(branch(word(first_word), 0), candidates, i32(round.treat));
  }
  HH_STEP void treat_uninfected(i64 first_word, i64 reached, Costs& costs) const {
    costs.tests += reached * round.screens;
    costs.doses += successes(branch(word(first_word), 1), reached, i32(round.false_positives));
  }
};

}  // namespace
}  // namespace hh
#endif
