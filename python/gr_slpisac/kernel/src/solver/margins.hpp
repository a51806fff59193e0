// The users' part of the Lagrangian: `_excess` of design/alm/lagrangian.py, for a symbol in each lane.
#pragma once

#include <vector>

#include "solver/rows.hpp"

namespace {

// Of a QAM cell's width.
constexpr float kLeastInset = 0.25f;

// What each lane's job asks of one user.
struct UserLanes {
    Real sine, cosine, outer_cell, gain;
};

struct MarginCost {
    Real squares{}, worst = splat(INFINITY), shortfalls{};
    Mask num_short{};
};

class Margins {
public:
    Margins(const Batch& batch, const std::vector<Carrier>& used)
        : symbols(std::size_t(batch.num_carriers) * batch.num_users),
          cells(batch.cells ? symbols.size() : 0),
          distances(symbols.size()),
          users(batch.num_users),
          batch_(batch),
          used_(used) {}

    // Replaces what each user receives by the cost's gradient there, and moves its multipliers by `dual_rate`.
    MarginCost evaluate(RowProducts& products, Complex* multipliers, const ChannelPair& channels, Real dual_rate) {
        for (int slot = 0; slot <= channels.is_mixed(); ++slot) prepare(slot, channels.index[slot]);
        MarginCost cost;
        for (int k = 0; k < batch_.num_users; ++k) {
            const Call call{k, products.row(k), multipliers, channels.uses_second, dual_rate};
            channels.is_mixed() ? by_kind<true>(call, cost) : by_kind<false>(call, cost);
        }
        return cost;
    }

    std::vector<Complex> symbols, cells;  // (carriers, users)
    std::vector<Complex> distances;       // the same: from the two nearest boundaries, as last evaluated
    std::vector<UserLanes> users;
    Real aim{}, stiffness = splat(1.0f);

private:
    // A margin's ratio is distance * inverse + offset, which is infinite where the user is not served. The square is
    // stored: worked out in place, it would be rounded otherwise when the lanes hold two channels than when they hold one.
    struct Need {
        float required, square, inverse, offset, pad;
    };

    struct Call {
        int user;
        Complex *received, *multipliers;
        Mask uses_second;
        Real dual_rate;
    };

    void prepare(int slot, int channel) {
        if (prepared_[slot] == channel) return;
        prepared_[slot] = channel;
        needs_[slot].clear();
        const float* all = batch_.required + std::size_t(channel) * batch_.num_carriers * batch_.num_users;
        for (int k = 0; k < batch_.num_users; ++k)
            for (const Carrier carrier : used_) {
                const float required = all[std::size_t(carrier.bin) * batch_.num_users + k], inverse = 1 / (required + 1e-30f);
                needs_[slot].push_back(required > 0 ? Need{required, required * required, inverse, -kRounding * inverse, batch_.rule.pad}
                                                    : Need{0, 0, 0, INFINITY, 0});
            }
    }

    template <bool kMixed>
    void by_kind(const Call& call, MarginCost& cost) {
        if (batch_.cells) return batch_.rule.soft_margins ? pull<kMixed, true, true>(call, cost) : pull<kMixed, true, false>(call, cost);
        return batch_.rule.soft_margins ? pull<kMixed, false, true>(call, cost) : pull<kMixed, false, false>(call, cost);
    }

    template <bool kMixed, bool kCells, bool kSoft>
    void pull(const Call& call, MarginCost& total) {
        const std::size_t count = used_.size(), num_users = batch_.num_users, num_multipliers = batch_.num_multipliers;
        const UserLanes user = users[call.user];
        const Real aim = this->aim, stiffness = this->stiffness, dual_rate = call.dual_rate;
        const Real least_inset = user.outer_cell > 0 ? splat(kLeastInset) : Real{}, cap = splat(batch_.rule.multiplier_cap);
        const Mask uses_second = call.uses_second;
        const Need *first = &needs_[0][call.user * count], *second = &needs_[kMixed][call.user * count];
        const Carrier* const used = used_.data();
        const Complex* __restrict wanted = symbols.data() + call.user;
        const Complex* __restrict own_cells = kCells ? cells.data() + call.user : nullptr;
        Complex* __restrict nearest = distances.data() + call.user;
        Complex* __restrict duals = call.multipliers + call.user;
        Complex* __restrict received = call.received;
        MarginCost cost = total;
        for (std::size_t n = 0; n < count; ++n) {
            const auto need = [&](float Need::*field) { return pick<kMixed>(uses_second, first[n].*field, second[n].*field); };
            const std::size_t at = used[n].bin * num_users;
            const Real required = need(&Need::required), inverse = need(&Need::inverse), offset = need(&Need::offset);
            const Real target = aim * required + need(&Need::pad), width = 2 * user.gain * required;
            const Real visible = max(target, least_inset * width), inset = min(visible, 0.5f * width);
            const Real leak = stiffness / (stiffness + need(&Need::square));
            // The pull along one direction. `distance` becomes that from the nearer end of the interval.
            const auto excess = [&](Real& dual, Real& distance, Real cell) {
                Real shortfall = target - distance, room{};
                if (kCells) {
                    const Mask is_inner = cell < user.outer_cell;
                    const Real above = distance - cell * width, below = is_inner ? width - above : splat(INFINITY);
                    shortfall = (is_inner ? inset : visible) - above;
                    room = below - inset;
                    distance = min(above, below);
                }
                const auto outside = [&] {
                    const Real inward = max(dual + shortfall, Real{});
                    return kCells ? inward + min(dual + room, Real{}) : inward;
                };
                const Real ratio = distance * inverse + offset;
                cost.worst = min(cost.worst, ratio);
                if (!kSoft) {
                    dual += dual_rate * (min(kCells ? max(outside(), -cap) : outside(), cap) - dual);
                    return outside();
                }
                const Real pull = leak * outside(), missing = max(aim - ratio, Real{});
                dual += dual_rate * (pull - dual);
                cost.shortfalls += missing * missing;
                cost.num_short -= missing > 0;
                return pull;
            };
            const Complex symbol = wanted[at], rotated = times_conj(received[n], symbol), cell = kCells ? own_cells[at] : Complex{};
            const Real along = rotated.re * user.sine;
            Real left = along - rotated.im * user.cosine, right = along + rotated.im * user.cosine;
            Complex& dual = duals[used[n].bin * num_multipliers];
            const Real on_left = excess(dual.re, left, cell.re), on_right = excess(dual.im, right, cell.im);
            nearest[at] = {left, right};
            cost.squares += on_left * on_left + on_right * on_right;
            received[n] = Complex{(on_left + on_right) * -user.sine, (on_left - on_right) * user.cosine} * symbol;
        }
        total = cost;
    }

    const Batch& batch_;
    const std::vector<Carrier>& used_;
    std::vector<Need> needs_[2];  // (users, used carriers), of the two channels in use
    int prepared_[2] = {-1, -1};
};

}  // namespace
