// The FFTs of fourier.py: many rows at once, with one in each lane, and filters of long rows.
#include <cstring>
#include <optional>
#include <vector>

#include "simd/fft.hpp"
#include "simd/transpose.hpp"

namespace {

using slpisac::Rows;

// A transform in natural order, with its room. An inverse one is the forward one, read backwards.
struct Plan {
    struct Place {
        int forward, inverse;
    };
    explicit Plan(int length) : size(length), fft(length, 1), places(length), values(length) {
        for (int at = 0; at < size; ++at) places[fft.bin_at(at)].forward = places[(size - fft.bin_at(at)) % size].inverse = at;
    }
    Complex result(int n, bool inverse) const { return values[inverse ? places[n].inverse : places[n].forward]; }

    int size;
    Fft fft;
    std::vector<Place> places;
    std::vector<Complex> values;
};

// Each thread keeps its last few plans. A reference holds until this is called again.
Plan& plan_for(int size) {
    constexpr std::size_t kKept = 6;
    thread_local std::vector<Plan> plans;
    for (Plan& plan : plans)
        if (plan.size == size) return plan;
    if (plans.size() == kKept) plans.erase(plans.begin());
    return plans.emplace_back(size);
}

SLPISAC_INLINE int lanes_left(int first, int count) { return count - first < kLanes ? count - first : kLanes; }

// Neighbouring samples, one in each lane, and zeros from `count` on.
SLPISAC_INLINE Complex read_across(const Sample* samples, int count) {
    Complex values{};
    if (count < kLanes) {
        for (int lane = 0; lane < count; ++lane) values.set(lane, samples[lane]);
        return values;
    }
    const float* parts = reinterpret_cast<const float*>(samples);
    float re[kLanes], im[kLanes];
#pragma omp simd
    for (int lane = 0; lane < kLanes; ++lane) re[lane] = parts[2 * lane], im[lane] = parts[2 * lane + 1];
    std::memcpy(&values.re, re, sizeof re), std::memcpy(&values.im, im, sizeof im);
    return values;
}

// A burst has too few rows to fill the lanes, so here they hold one row's polyphase components. Bin k + height q of
// the row is bin q of a transform across the lanes, of their twiddled bins k. `size` is a multiple of the lanes.
class PolyphaseFilter {
public:
    explicit PolyphaseFilter(int length) : size(length), down_(length / kLanes), across_(kLanes, 1), twiddles_(down_.size) {
        for (int k = 0; k < down_.size; ++k)
            for (int lane = 0; lane < kLanes; ++lane) twiddles_[k].set(lane, Sample(std::polar(1.0, -2 * M_PI * k * lane / size)));
    }

    void apply(const Sample* row, int length, const Sample* response, Sample* out) {
        Complex* const values = down_.values.data();
        for (int m = 0; m < down_.size; ++m) values[m] = m * kLanes < length ? read_across(row + m * kLanes, length - m * kLanes) : Complex{};
        down_.fft.forward(values);
        for (int first = 0; first < down_.size; first += kLanes) weigh(first, lanes_left(first, down_.size), response + first);
        down_.fft.inverse(values);
        float* const parts = reinterpret_cast<float*>(out);
        for (int m = 0; m < down_.size; ++m) {
            float re[kLanes], im[kLanes];
            std::memcpy(re, &values[m].re, sizeof re), std::memcpy(im, &values[m].im, sizeof im);
#pragma omp simd
            for (int lane = 0; lane < kLanes; ++lane) parts[2 * (m * kLanes + lane)] = re[lane], parts[2 * (m * kLanes + lane) + 1] = im[lane];
        }
    }

    const int size;

private:
    // Multiplies the row's bins whose k is one of `count` from `first` on.
    void weigh(int first, int count, const Sample* response) {
        const auto bin = [&](int i) -> Complex& { return down_.values[down_.places[first + i].forward]; };
        Real re[kLanes], im[kLanes];
        Complex square[kLanes];
        for (int i = 0; i < kLanes; ++i) {
            const Complex value = i < count ? bin(i) * twiddles_[first + i] : Complex{};
            re[i] = value.re, im[i] = value.im;
        }
        transpose(re), transpose(im);
        for (int i = 0; i < kLanes; ++i) square[i] = {re[i], im[i]};
        across_.forward(square);
        for (int i = 0; i < kLanes; ++i) square[i] = square[i] * read_across(response + across_.bin_at(i) * down_.size, count);
        across_.inverse(square);
        for (int i = 0; i < kLanes; ++i) re[i] = square[i].re, im[i] = square[i].im;
        transpose(re), transpose(im);
        for (int i = 0; i < count; ++i) bin(i) = times_conj({re[i], im[i]}, twiddles_[first + i]);
    }

    Plan down_;
    Fft across_;
    std::vector<Complex> twiddles_;
};

}  // namespace

void slpisac::SLPISAC_VARIANT::transform(const Rows& rows, bool inverse, float scale, Sample* out) {
    Plan& plan = plan_for(rows.size);
    Complex* const values = plan.values.data();
    for (int first = 0; first < rows.count; first += kLanes) {
        const int count = lanes_left(first, rows.count);
        read_rows(rows.starts + first, count, rows.length, [=](int n, Complex given) { values[n] = given * scale; });
        for (int n = rows.length; n < rows.size; ++n) values[n] = Complex{};
        plan.fft.forward(values);
        write_rows(out + std::size_t(first) * rows.size, count, rows.size, [&](int n) { return plan.result(n, inverse); });
    }
}

// The rows take the responses in turn.
void slpisac::SLPISAC_VARIANT::filter(const Rows& rows, int num_responses, const Sample* responses, Sample* out) {
    thread_local std::optional<PolyphaseFilter> kept;
    PolyphaseFilter& filter = kept && kept->size == rows.size ? *kept : kept.emplace(rows.size);
    for (std::size_t row = 0; row < std::size_t(rows.count); ++row)
        filter.apply(rows.starts[row], rows.length, responses + row % num_responses * rows.size, out + row * rows.size);
}

// Every `num_rows` rows are one map: the squared modulus of the inverse 2-D DFT of it times `weights`.
void slpisac::SLPISAC_VARIANT::map_power(const Rows& rows, int num_rows, const Sample* weights, float* out) {
    const int columns = rows.size, strips = (columns + kLanes - 1) / kLanes;
    Plan across(columns), down(num_rows);
    // Strips of kLanes columns, each with a column in a lane.
    std::vector<Complex> turned(std::size_t(strips) * num_rows);
    Complex* const values = across.values.data();
    for (int top = 0; top < rows.count; top += num_rows, out += std::size_t(num_rows) * columns) {
        for (int first = 0; first < num_rows; first += kLanes) {
            const int count = lanes_left(first, num_rows);
            const Sample* own[kLanes];
            for (int lane = 0; lane < count; ++lane) own[lane] = weights + std::size_t(first + lane) * columns;
            read_rows(own, count, columns, [=](int n, Complex given) { values[n] = given; });
            read_rows(rows.starts + top + first, count, columns, [=](int n, Complex given) { values[n] = values[n] * given; });
            across.fft.forward(values);
            for (int strip = 0; strip < strips; ++strip) {
                Real re[kLanes], im[kLanes];
                for (int i = 0; i < kLanes; ++i) {
                    const Complex value = strip * kLanes + i < columns ? across.result(strip * kLanes + i, true) : Complex{};
                    re[i] = value.re, im[i] = value.im;
                }
                transpose(re), transpose(im);
                for (int i = 0; i < count; ++i) turned[std::size_t(strip) * num_rows + first + i] = {re[i], im[i]};
            }
        }
        for (int strip = 0; strip < strips; ++strip) {
            Complex* const column = &turned[std::size_t(strip) * num_rows];
            down.fft.forward(column);
            const int count = lanes_left(strip * kLanes, columns);
            for (int row = 0; row < num_rows; ++row) {
                const Real power = norm(column[down.places[row].inverse]);
                float* const cells = out + std::size_t(row) * columns + strip * kLanes;
                count == kLanes ? std::memcpy(cells, &power, sizeof power) : std::memcpy(cells, &power, count * sizeof(float));
            }
        }
    }
}
