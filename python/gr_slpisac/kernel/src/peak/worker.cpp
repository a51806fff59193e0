// One thread's share of the frames: the twin of design/peak/numpy_backend.py.
#include <numeric>
#include <optional>

#include "peak/measuring.hpp"
#include "peak/oversampling.hpp"
#include "peak/zone.hpp"
#include "simd/running.hpp"

namespace {

using slpisac::Progress;

constexpr double kRoundingRoom = 1 - 2e-5, kMostYield = 0.2;

class PeakWorker {
public:
    PeakWorker(const PeakBatch& batch, Progress& progress, bool polls)
        : batch_(batch),
          rule_(batch.rule),
          progress_(progress),
          polls_(polls),
          groups_(groups_of(batch.num_symbols)),
          factors_(batch),
          projection_(batch, factors_),
          signals_(batch),
          measuring_(batch, factors_, projection_),
          parts_(batch),
          point_(spectrum_for(batch)),
          beams_(groups_, batch.num_looks, batch.num_tones) {
        if (!batch.num_lags) return;
        zone_.emplace(batch, factors_, projection_);
        cleared_.emplace(batch);
    }

    void run() {
        polled_s_ = now_s();
        for (int frame; (frame = progress_.next_job++) < batch_.num_frames && !progress_.cancelled;) design(frame);
    }

private:
    // A frame's peak, and what its power must be divided by to fit both limits and touch one.
    struct Verdict {
        double peak, excess;
    };

    void design(int frame) {
        const double give_up_s = now_s() + rule_.seconds;
        open(frame);
        for (int iteration = 1; !progress_.cancelled.load(std::memory_order_relaxed); ++iteration) {
            const bool is_last = poll() > give_up_s || iteration >= rule_.max_iterations;
            const bool clips = std::isfinite(rule_.peak_limit) && !is_last;
            const float clipped_peak = clips ? signals_.clip(parts_.spectrum, iteration == 1, point_) : 0;
            if (is_last || is_judged(iteration)) {
                Parts& candidate = zone_ ? cleared() : parts_;
                const float coarse_peak = clips && !zone_ ? clipped_peak : signals_.peak(candidate.spectrum, kClipped);
                // At the last, the beams give up all that they have over the promise.
                const double surplus = std::pow(projection_.sent_beam / rule_.promised_beam, 2);
                const double headroom = is_last ? std::max<double>(surplus, rule_.beam_headroom) : rule_.beam_headroom;
                const Verdict verdict = judge(candidate.spectrum, coarse_peak, headroom);
                const bool is_cut_short = !(verdict.excess <= rule_.beam_headroom);
                if (verdict.excess <= headroom) return finish(frame, candidate.spectrum, verdict, iteration, is_cut_short);
                if (is_last || !std::isfinite(verdict.excess)) {
                    give_way(candidate, headroom);
                    const Grid& spectrum = candidate.spectrum;
                    return finish(frame, spectrum, judge(spectrum, signals_.peak(spectrum, kClipped), INFINITY), iteration, true);
                }
                if (iteration >= rule_.patience) give_up_some(verdict.excess, iteration);
            }
            advance(clips);
        }
    }

    void give_up_some(double excess, int iteration) {
        if (projection_.is_gain_held()) {
            if (iteration % rule_.softening_period == 0) projection_.soften();
            return;
        }
        const double share = std::min(std::max<double>(1 - std::pow(excess, -rule_.yielding), rule_.least_yield), kMostYield);
        power_ *= 1 - share * std::clamp(projection_.slope, 0.0, 1.0);
    }

    // The time, after the caller has had its chance to cancel.
    double poll() {
        const double time_s = now_s();
        if (polls_ && time_s - polled_s_ > kPollPeriodS) {
            progress_.poll(progress_);
            polled_s_ = time_s;
        }
        return time_s;
    }

    void open(int frame) {
        projection_.open(frame);
        if (zone_) zone_->open();
        power_ = rule_.first_power;
        is_idle_ = !factors_.serves_anyone();
        point_.clear();
        const int antennas = batch_.num_antennas, length = batch_.num_tones * antennas;
        for (int group = 0; is_idle_ && batch_.scatter && group < groups_; ++group)
            read_group(batch_.scatter + std::size_t(frame) * batch_.num_symbols * length, group, batch_.num_symbols, length,
                       [&](int index, Complex values) { point_.row(group, index % antennas)[index / antennas] = values; });
        for (int sweep = 0; sweep < rule_.opening_sweeps; ++sweep) projection_.project(point_, 1, power_, 1, parts_);
        projection_.hold_gain();
    }

    // `point_` holds the clipper's sum, if it has run.
    void advance(bool has_clipped) {
        const float thrift = is_idle_ ? 0 : rule_.thrift;
        if (!has_clipped) point_.copy(parts_.spectrum);
        const float to_mean = has_clipped ? 1 / Signals::kClippedSum : 1;
        if (!zone_) return projection_.project(point_, to_mean / (1 + thrift), power_, rule_.beam_rate, parts_);
        const float inertia = rule_.zone_inertia, scale = 1 / (1 + inertia + thrift);
        for (std::size_t i = 0; i < point_.size(); ++i) point_[i] = (point_[i] * to_mean + parts_.spectrum[i] * inertia) * scale;
        zone_->pull(parts_.spectrum, point_);
        projection_.project(point_, 1, power_, rule_.beam_rate, parts_);
    }

    bool is_judged(int iteration) const {
        const int waited = iteration - rule_.zone_iterations;
        return !zone_ || (waited >= 0 && waited % rule_.zone_period == 0);
    }

    Parts& cleared() {
        zone_->clear(parts_, *cleared_, beams_);
        cleared_->join(gain_step(energy_of(cleared_->data, cleared_->rest, batch_.num_symbols), power_ * projection_.full_energy));
        return *cleared_;
    }

    // The rest is skipped if the clipped instants alone show an excess over `enough`.
    Verdict judge(const Grid& spectrum, float coarse_peak, double enough) {
        const double coarse_excess = coarse_peak / rule_.peak_limit / kRoundingRoom;
        if (coarse_excess > enough) return {coarse_peak, coarse_excess};
        const double peak = std::max(coarse_peak, signals_.peak(spectrum, kBetween));
        const double power = energy_of(spectrum, spectrum, batch_.num_symbols).anchor / projection_.full_energy;
        return {peak, std::max({power, peak / rule_.peak_limit, 1e-30}) / kRoundingRoom};
    }

    // For each group, the shares with which rest + t data fits the peak and the power.
    std::vector<Shares> shares_that_fit(const Parts& parts, double headroom) {
        const double room = headroom * kRoundingRoom * kRoundingRoom;
        const float limit = room * std::min<double>(rule_.peak_limit, projection_.full_energy);
        const float within_power = share_within_power(energy_of(parts.data, parts.rest, batch_.num_symbols), room * projection_.full_energy);
        std::vector<Shares> shares;
        for (int group = 0; group < groups_; ++group) {
            const Shares own = signals_.shares_under(limit, parts.data, parts.rest, group);
            // If the iteration has overflowed, this is NaN, and nothing fits.
            shares.push_back({own.lowest, min(own.highest, splat(within_power))});
        }
        return shares;
    }

    void give_way(Parts& parts, double headroom) {
        Real share = splat(1.0f);
        for (const Shares& own : shares_that_fit(parts, headroom))
            share = (own.lowest <= own.highest) & (own.highest >= rule_.least_gain_share) ? min(share, own.highest) : share;
        parts.join(-highest(-share));

        // From here on the rest is the beams alone.
        for (int group = 0; group < groups_; ++group) {
            const Complex* beams = zone_ ? beams_.row(group) : projection_.beams(group);
            light(parts.rest.row(group), [&](int look, int n) { return beams[look * batch_.num_tones + n]; });
        }
        for (std::size_t i = 0; i < parts.data.size(); ++i) parts.data[i] = parts.spectrum[i] - parts.rest[i];
        const std::vector<Shares> shares = shares_that_fit(parts, headroom);
        Complex* chirp = point_.row(0);
        light(chirp, [&](int look, int n) { return splat(Sample(batch_.chirp[n * batch_.num_looks + look])) * projection_.sent_beam; });
        for (int group = 0; group < groups_; ++group) {
            const Shares& own = shares[group];
            for (std::size_t i = 0; i < point_.group_size(); ++i)
                parts.spectrum.row(group)[i] = choose(own.lowest <= own.highest, parts.rest.row(group)[i] + parts.data.row(group)[i] * own.highest, chirp[i]);
        }
    }

    // One group's spectrum that gives each look `beam(look, tone)`, and holds nothing else.
    template <class Beam>
    void light(Complex* spectrum, Beam beam) const {
        const std::complex<double>* entry = batch_.beam_precoder;
        for (int n = 0; n < batch_.num_tones; ++n) {
            for (int t = 0; t < batch_.num_antennas; ++t) {
                Complex sum{Real{}, Real{}};
                for (int look = 0; look < batch_.num_looks; ++look) sum = add_product(sum, beam(look, n), splat(Sample(*entry++)));
                spectrum[t * batch_.num_tones + n] = sum;
            }
        }
    }

    void finish(int frame, const Grid& spectrum, const Verdict& verdict, int iterations, bool is_cut_short) {
        const float scale = 1 / std::sqrt(verdict.excess);
        signals_.write_samples(spectrum, scale, frame);
        measuring_.write(spectrum, scale, frame);
        batch_.peak[frame] = verdict.peak / verdict.excess;
        batch_.iterations[frame] = iterations;
        batch_.is_cut_short[frame] = is_cut_short;
    }

    const PeakBatch& batch_;
    const PeakRule& rule_;
    Progress& progress_;
    const bool polls_;
    const int groups_;
    Factors factors_;
    Projection projection_;
    Signals signals_;
    Measuring measuring_;
    Parts parts_;
    Grid point_, beams_;
    std::optional<Zone> zone_;
    std::optional<Parts> cleared_;
    double power_ = 1;  // the share of the full power that the frame may have
    double polled_s_ = 0;
    bool is_idle_ = false;
};

// The peaks of frames of any design. Each thread keeps it for the last size, since it takes longer to make than to use.
struct PeakFinder {
    static std::vector<int> every_bin(int carriers) {
        std::vector<int> bins(carriers);
        std::iota(bins.begin(), bins.end(), 0);
        return bins;
    }

    PeakFinder(int num_carriers, int num_antennas)
        : carriers(num_carriers),
          antennas(num_antennas),
          fft(carriers, antennas),
          oversampler(carriers, every_bin(carriers)),
          grid(1, carriers, antennas),
          spectrum(1, 1, carriers),
          room(1, 1, oversampler.signal_size()) {}

    Real of_group(const Sample* frame, int group, int num_symbols) {
        const float scale = 1 / std::sqrt(float(carriers));
        read_group(frame, group, num_symbols, carriers * antennas, [&](int index, Complex values) { grid[index] = values * scale; });
        fft.forward(grid.row(0));
        Real peak{};
        for (int t = 0; t < antennas; ++t) {
            for (int position = 0; position < carriers; ++position) spectrum[fft.bin_at(position)] = grid.row(0, position)[t];
            peak = max(peak, oversampler.peak(spectrum.row(0), kClipped, room.row(0)));
            peak = max(peak, oversampler.peak(spectrum.row(0), kBetween, room.row(0)));
        }
        return peak;
    }

    const int carriers, antennas;
    Fft fft;
    Oversampler oversampler;
    Grid grid, spectrum, room;
};

}  // namespace

void slpisac::SLPISAC_VARIANT::limit_peak(const PeakBatch& batch, Progress& progress, bool polls) {
    [[maybe_unused]] const FlushSubnormals guard;
    PeakWorker(batch, progress, polls).run();
}

void slpisac::SLPISAC_VARIANT::peaks(const Frames& frames, double* out) {
    thread_local std::optional<PeakFinder> finder;
    if (!finder || finder->carriers != frames.num_carriers || finder->antennas != frames.num_antennas)
        finder.emplace(frames.num_carriers, frames.num_antennas);
    const std::size_t frame_size = std::size_t(frames.num_symbols) * frames.num_carriers * frames.num_antennas;
    for (int frame = 0; frame < frames.count; ++frame) {
        Real peak{};
        for (int group = 0; group < groups_of(frames.num_symbols); ++group)
            peak = max(peak, finder->of_group(frames.samples + frame * frame_size, group, frames.num_symbols));
        out[frame] = highest(peak);
    }
}
