// Between the antennas' spectrum and what each row receives: the users' channels, and then the beams.
#pragma once

#include <vector>

#include "simd/fft.hpp"

namespace {

struct Carrier {
    int position, bin;  // its row in the FFT's order, and its frequency bin
};

// The active subcarriers or the others, by rising bin.
inline std::vector<Carrier> carriers_of(const Batch& batch, const Fft& fft, bool active) {
    std::vector<int> positions(batch.num_carriers);
    for (int position = 0; position < batch.num_carriers; ++position) positions[fft.bin_at(position)] = position;
    std::vector<Carrier> found;
    for (int bin = 0; bin < batch.num_carriers; ++bin)
        if (batch.active[bin] == active) found.push_back({positions[bin], bin});
    return found;
}

// The lanes use at most two channels at a time. A coefficient is then a choice between two scalars, and
// no channel is ever copied into lanes.
struct ChannelPair {
    int index[2] = {0, 0};
    Mask uses_second{};

    bool is_mixed() const { return index[0] != index[1]; }
};

template <bool kMixed>
SLPISAC_INLINE Real pick(Mask uses_second, float first, float second) {
    return kMixed ? (uses_second ? splat(second) : splat(first)) : splat(first);
}

class RowProducts {
public:
    RowProducts(const Batch& batch, const std::vector<Carrier>& used)
        : batch_(batch), used_(used), values_((batch.num_users + batch.num_beams) * used.size()) {}

    // One row's values on the used subcarriers. The next row's follow.
    Complex* row(int index) { return &values_[index * used_.size()]; }

    void receive(Complex* grid, const ChannelPair& channels) { by_size<false>(grid, channels); }
    // The adjoint, which replaces the used subcarriers of `grid`.
    void send_back(Complex* grid, const ChannelPair& channels) { by_size<true>(grid, channels); }

private:
    // With the number of antennas known at compile time, a subcarrier stays in registers.
    template <bool kBack>
    void by_size(Complex* grid, const ChannelPair& channels) {
        const bool is_mixed = channels.is_mixed();
        switch (batch_.num_antennas) {
            case 2: return is_mixed ? multiply<kBack, 2, true>(grid, channels) : multiply<kBack, 2, false>(grid, channels);
            case 4: return is_mixed ? multiply<kBack, 4, true>(grid, channels) : multiply<kBack, 4, false>(grid, channels);
            case 6: return is_mixed ? multiply<kBack, 6, true>(grid, channels) : multiply<kBack, 6, false>(grid, channels);
            default: return is_mixed ? multiply<kBack, 0, true>(grid, channels) : multiply<kBack, 0, false>(grid, channels);
        }
    }

    template <bool kBack, int kAntennas, bool kMixed>
    void multiply(Complex* __restrict grid, const ChannelPair& channels) {
        const int antennas = kAntennas ? kAntennas : batch_.num_antennas, users = batch_.num_users;
        const int num_rows = users + batch_.num_beams;
        const std::size_t count = used_.size(), size = std::size_t(num_rows) * antennas;
        const Mask uses_second = channels.uses_second;
        const Sample* const first = batch_.rows + channels.index[0] * size * batch_.num_carriers;
        const Sample* const second = batch_.rows + channels.index[1] * size * batch_.num_carriers;
        const Carrier* const used = used_.data();
        Complex* __restrict values = values_.data();
        for (std::size_t n = 0; n < count; ++n) {
            Complex* spectrum = grid + std::size_t(used[n].position) * antennas;
            const Sample *a = first + used[n].bin * size, *b = second + used[n].bin * size;
            const auto entry = [&](int t) {
                return Complex{pick<kMixed>(uses_second, a[t].real(), b[t].real()), pick<kMixed>(uses_second, a[t].imag(), b[t].imag())};
            };
            Complex held[kAntennas ? kAntennas : slpisac::kMaxAntennas];
#pragma GCC unroll 6
            for (int t = 0; t < antennas; ++t) held[t] = kBack ? Complex{} : spectrum[t];
            const auto one_row = [&](Complex& value, auto coefficient) {
                if constexpr (kBack) {
                    const Complex pull = value;
#pragma GCC unroll 6
                    for (int t = 0; t < antennas; ++t) held[t] = add_conj_product(held[t], pull, coefficient(t));
                } else {
                    Complex sum = held[0] * coefficient(0);
#pragma GCC unroll 6
                    for (int t = 1; t < antennas; ++t) sum = add_product(sum, held[t], coefficient(t));
                    value = sum;
                }
                a += antennas, b += antennas;
            };
            int row = 0;
            for (; kMixed && row < users; ++row) one_row(values[row * count + n], entry);
            // The beams' rows are the same in every channel.
            for (; row < num_rows; ++row) one_row(values[row * count + n], [&](int t) { return splat(a[t]); });
#pragma GCC unroll 6
            for (int t = 0; kBack && t < antennas; ++t) spectrum[t] = held[t];
        }
    }

    const Batch& batch_;
    const std::vector<Carrier>& used_;
    std::vector<Complex> values_;
};

}  // namespace
