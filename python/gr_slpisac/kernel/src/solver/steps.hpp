// The two step rules of design/alm/steps.py. A tangent vector is one real rate of turn for each sample.
#pragma once

#include <vector>

#include "simd/lanes.hpp"

namespace {

// The samples of every lane, and the scratch array in which they are transformed.
struct Point {
    Point(int carriers, int antennas)
        : size(std::size_t(carriers) * antennas), scale(1 / std::sqrt(float(carriers))), samples(size, splat(Sample(1))), grid(size) {}

    // The Riemannian gradient, once `grid` holds the unscaled Euclidean one.
    SLPISAC_INLINE Real slope(std::size_t i) const { return times_conj(grid[i], samples[i]).im * scale; }
    SLPISAC_INLINE void place(std::size_t i, Complex value) {
        samples[i] = value;
        grid[i] = value * scale;
    }

    const std::size_t size;
    const float scale;
    std::vector<Complex> samples, grid;
};

// Polak-Ribiere conjugate gradients with Armijo backtracking. Each call costs one evaluation, so lanes
// that backtrack do not hold up lanes that advance.
class ConjugateGradient {
public:
    ConjugateGradient(const slpisac::OptimiserRule& rule, std::size_t size) : rule_(rule), direction_(size), gradient_(size) {}

    void reset(int lane, float step) {
        updating_[lane] = -1;
        fresh_[lane] = -1;
        taken_[lane] = since_update_[lane] = 0;
        step_[lane] = first_step_[lane] = step;
    }

    Real dual_rate() const { return updating_ ? splat(1.0f) : Real{}; }

    // Whether the point just evaluated is a step forward.
    Mask accepts(Real cost) const {
        constexpr float kArmijo = 1e-4f, kCostRounding = 2e-7f, kSmallestStep = 1e-3f;
        return updating_ | (cost <= cost_ * (1 + kCostRounding) + kArmijo * taken_ * slope_) | (taken_ < kSmallestStep);
    }

    void advance(Point& point, Real cost, Real) {
        constexpr float kGrowth = 1.15f, kLargestStep = 16, kLargestBeta = 0.98f, kDescent = 0.9f;
        const Mask accepted = accepts(cost), fresh = fresh_;
        Real* __restrict direction = direction_.data();
        Real* __restrict gradient = gradient_.data();
        Real squared{}, with_previous{}, with_direction{};
        for (std::size_t i = 0; i < point.size; ++i) {
            const Real slope = point.slope(i);
            squared += slope * slope;
            with_previous += slope * gradient[i];
            with_direction += slope * direction[i];
            gradient[i] = accepted ? slope : gradient[i];
        }
        with_direction = fresh ? Real{} : with_direction;
        // New multipliers change the cost, so the two gradients cannot be compared.
        Real beta = updating_ ? splat(rule_.momentum) : clamp((squared - with_previous) / (squared_ + 1e-30f), 0, kLargestBeta);
        beta = ~fresh & (beta * with_direction < kDescent * squared) ? beta : Real{};

        const Real adapted = with_direction < 0 ? min(step_ * kGrowth, splat(kLargestStep)) : step_ * (1 / kGrowth);
        step_ = updating_ ? max(step_, 0.1f * first_step_) : accepted ? adapted : step_ * 0.5f;
        cost_ = accepted ? cost : cost_;
        squared_ = accepted ? squared : squared_;
        slope_ = accepted ? beta * with_direction - squared : slope_;
        since_update_ += 1;
        updating_ = accepted & (since_update_ >= float(rule_.update_period));
        since_update_ = updating_ ? Real{} : since_update_;
        fresh_ = Mask{};

        const Real undone = accepted ? Real{} : -taken_;
        const Real taken = taken_ = updating_ ? Real{} : step_;
        for (std::size_t i = 0; i < point.size; ++i) {
            const Real back = undone * direction[i];
            direction[i] = accepted ? beta * direction[i] - gradient[i] : direction[i];
            const Real forth = taken * direction[i];
            // Undoing a refused step, (1 + j back)(1 + j forth), saves keeping the point that it left.
            point.place(i, unit(point.samples[i] * Complex{1 - back * forth, back + forth}));
        }
    }

private:
    const slpisac::OptimiserRule rule_;
    std::vector<Real> direction_, gradient_;
    Mask updating_{}, fresh_{};
    Real cost_{}, slope_{}, squared_{}, step_{}, first_step_{}, taken_{}, since_update_{};
};

// Fixed steps with momentum, and a small multiplier update in each.
class HeavyBall {
public:
    HeavyBall(const slpisac::OptimiserRule& rule, std::size_t size) : rule_(rule), velocity_(size) {}

    void reset(int lane, float step) {
        momentum_[lane] = 0;
        step_[lane] = step;
    }
    Real dual_rate() const { return splat(rule_.dual_rate); }
    Mask accepts(Real) const { return ~Mask{}; }

    void advance(Point& point, Real, Real ripple) {
        const Real momentum = momentum_, step = step_ * min(rule_.calm_ripple / (ripple + 1e-30f), splat(1.0f));
        Real* __restrict velocity = velocity_.data();
        for (std::size_t i = 0; i < point.size; ++i) {
            const Real turn = velocity[i] = momentum * velocity[i] - step * point.slope(i);
            const Complex sample = point.samples[i];
            point.place(i, unit({sample.re - sample.im * turn, sample.im + sample.re * turn}));
        }
        momentum_ = splat(rule_.momentum);
    }

private:
    const slpisac::OptimiserRule rule_;
    std::vector<Real> velocity_;
    Real momentum_{}, step_{};
};

}  // namespace
