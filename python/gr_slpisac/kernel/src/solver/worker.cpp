// One thread's share of a batch. Each lane holds one job, and takes the next as soon as that is done.
#include "simd/running.hpp"
#include "solver/errors.hpp"
#include "solver/lagrangian.hpp"
#include "solver/start.hpp"
#include "solver/steps.hpp"

namespace {

using slpisac::Progress;

template <class Steps>
class Worker {
public:
    Worker(const Batch& batch, Progress& progress)
        : batch_(batch),
          progress_(progress),
          fft_(batch.num_carriers, batch.num_antennas),
          point_(batch.num_carriers, batch.num_antennas),
          start_(batch),
          start_grid_(batch.cold_start ? point_.size : 0),
          lagrangian_(batch, fft_),
          errors_(batch),
          steps_(batch.rule, point_.size) {
        for (int& job : jobs_) job = kIdle;
    }

    void run(bool polls) {
        double polled_s = time_s_ = now_s();
        while (refill() && !progress_.cancelled.load(std::memory_order_relaxed)) {
            fft_.forward(point_.grid.data());
            const Evaluation evaluation = lagrangian_.evaluate(point_.grid.data(), channels_, steps_.dual_rate());
            time_s_ = now_s();
            retire(evaluation);
            if (batch_.rule.soft_margins) soften(evaluation);
            fft_.inverse(point_.grid.data());
            steps_.advance(point_, evaluation.cost, evaluation.ripple);
            if (polls && time_s_ - polled_s > kPollPeriodS) {
                progress_.poll(progress_);
                polled_s = time_s_;
            }
        }
    }

private:
    static constexpr int kIdle = -1;

    // Gives jobs to idle lanes; false once nothing is left to do.
    bool refill() {
        int users_of[2] = {0, 0};
        for (int lane = 0; lane < kLanes; ++lane)
            if (jobs_[lane] != kIdle) ++users_of[channels_.uses_second[lane] != 0];
        for (int lane = 0; lane < kLanes; ++lane) {
            if (jobs_[lane] != kIdle) continue;
            if (next_ == end_ && !claim()) break;
            const int channel = batch_.channel[next_];
            const int slot = users_of[0] && channels_.index[0] == channel   ? 0
                             : users_of[1] && channels_.index[1] == channel ? 1
                                                                            : users_of[0] != 0;
            if (users_of[slot] && channels_.index[slot] != channel) break;
            channels_.index[slot] = channel;
            channels_.uses_second[lane] = -slot;
            ++users_of[slot];
            load(lane, next_++);
        }
        for (int slot = 0; slot < 2; ++slot)
            if (!users_of[slot]) channels_.index[slot] = channels_.index[1 - slot];
        return users_of[0] + users_of[1] > 0;
    }

    // Takes the next run of jobs that share a channel from the other threads.
    bool claim() {
        int first = progress_.next_job.load(), end;
        do {
            if (first == batch_.num_jobs) return false;
            end = first + 1;
            while (end < batch_.num_jobs && end - first < kLanes && batch_.channel[end] == batch_.channel[first]) ++end;
        } while (!progress_.next_job.compare_exchange_weak(first, end));
        next_ = first;
        end_ = end;
        if (batch_.cold_start) start_.write(first, end - first, fft_, start_grid_.data());
        return true;
    }

    static void load_lane(std::vector<Complex>& lanes, int lane, const Sample* all_jobs, int job) {
        const std::size_t size = lanes.size();
        Complex* __restrict values = lanes.data();
        for (std::size_t i = 0; i < size; ++i) values[i].set(lane, all_jobs ? all_jobs[job * size + i] : Sample());
    }

    static void store_lane(const std::vector<Complex>& lanes, int lane, Sample* all_jobs, int job) {
        const std::size_t size = lanes.size();
        for (std::size_t i = 0; i < size; ++i) all_jobs[job * size + i] = lanes[i].get(lane);
    }

    void load(int lane, int job) {
        jobs_[lane] = job;
        evaluations_[lane] = 0;
        loaded_s_[lane] = time_s_;
        goal_[lane] = batch_.goal[job];
        lagrangian_.margins.aim[lane] = batch_.aim[job];
        lagrangian_.level[lane] = batch_.level[job];
        lagrangian_.weight[lane] = batch_.weight[job];
        lagrangian_.margins.stiffness[lane] = batch_.stiffness[job];
        // The two boundaries of a narrow PSK sector, or of BPSK, act together and double the curvature.
        float curvature = 1;
        for (int k = 0; k < batch_.num_users; ++k) {
            const std::size_t own = std::size_t(batch_.channel[job]) * batch_.num_users + k;
            const float sine = batch_.sine[own], cosine = batch_.cosine[own];
            UserLanes& user = lagrangian_.margins.users[k];
            user.sine[lane] = sine;
            user.cosine[lane] = cosine;
            user.outer_cell[lane] = batch_.outer_cell[own];
            user.gain[lane] = std::fmax(batch_.gain[job], batch_.least_gain[own]);
            curvature = std::fmax(curvature, 2 * std::fmax(sine * sine, cosine * cosine));
        }
        const Sample* samples = batch_.samples + job * point_.size;
        for (std::size_t i = 0; i < point_.size; ++i) {
            point_.samples[i].set(lane, samples[i]);
            point_.grid[i].set(lane, samples[i] * point_.scale);
        }
        load_lane(lagrangian_.margins.symbols, lane, batch_.symbols, job);
        load_lane(lagrangian_.multipliers, lane, batch_.multipliers, job);
        load_lane(lagrangian_.margins.cells, lane, batch_.cells, job);
        steps_.reset(lane, batch_.rule.step / curvature);
    }

    // First the knee moves to where the margins under it fall short by the right share. Once the job may stop,
    // the margins' pull fades until the constraints hold.
    void soften(const Evaluation& now) {
        const slpisac::OptimiserRule& rule = batch_.rule;
        Real& knee = lagrangian_.margins.aim;
        const Real wanted = clamp(rule.knee_width / (knee * knee + 1e-12f), 0.04f, 0.3f);
        const Real moved = knee * (1 + rule.knee_rate * clamp(wanted - now.shortfall, -0.3f, 0.3f));
        knee = evaluations_ <= rule.adapting_evaluations ? moved : knee;
        Real& stiffness = lagrangian_.margins.stiffness;
        stiffness = evaluations_ >= rule.least_evaluations ? max(stiffness * rule.fade, splat(1e-30f)) : stiffness;
    }

    // Hands out the samples of each lane that is done or out of budget, with what was measured on them.
    void retire(const Evaluation& now) {
        const slpisac::OptimiserRule& rule = batch_.rule;
        const Mask done = (now.margin >= goal_) & (now.mean_power >= rule.level_floor) & (now.leakage <= rule.leakage_limit) &
                          (now.ripple <= rule.tolerance) & (evaluations_ + 1 >= rule.least_evaluations);
        const Mask accepted = steps_.accepts(now.cost);
        for (int lane = 0; lane < kLanes; ++lane) {
            const int job = jobs_[lane];
            if (job == kIdle) continue;
            const bool spent = ++evaluations_[lane] >= rule.max_evaluations || time_s_ - loaded_s_[lane] > rule.seconds;
            if (!done[lane] && !(spent && (accepted[lane] || rule.is_strict))) continue;
            store_lane(point_.samples, lane, batch_.samples, job);
            if (batch_.multipliers) store_lane(lagrangian_.multipliers, lane, batch_.multipliers, job);
            const std::size_t powers = lagrangian_.power.size();
            for (std::size_t n = 0; n < powers; ++n) batch_.power[job * powers + n] = lagrangian_.power[n][lane];
            if (batch_.log_errors) errors_.write(job, lane, lagrangian_.margins.distances);
            batch_.ripple[job] = now.ripple[lane];
            batch_.margin[job] = now.margin[lane];
            batch_.leakage[job] = now.leakage[lane];
            batch_.evaluations[job] = evaluations_[lane];
            batch_.done[job] = done[lane] != 0;
            jobs_[lane] = kIdle;
        }
    }

    const Batch& batch_;
    Progress& progress_;
    Fft fft_;
    Point point_;
    ZeroForcingStart start_;
    std::vector<Complex> start_grid_;
    Lagrangian lagrangian_;
    ErrorCount errors_;
    Steps steps_;
    ChannelPair channels_;
    Real goal_{};
    Mask evaluations_{};
    int jobs_[kLanes], next_ = 0, end_ = 0;
    double loaded_s_[kLanes] = {}, time_s_ = 0;
};

}  // namespace

void slpisac::SLPISAC_VARIANT::work(const Batch& batch, Progress& progress, bool polls) {
    [[maybe_unused]] const FlushSubnormals guard;
    if (batch.rule.heavy_ball)
        Worker<HeavyBall>(batch, progress).run(polls);
    else
        Worker<ConjugateGradient>(batch, progress).run(polls);
}
