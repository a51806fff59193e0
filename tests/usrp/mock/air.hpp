// What has been sent.
#pragma once

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <uhd/exception.hpp>
#include <utility>

#include "common.hpp"

namespace mock {

// What the DACs have played. With a file behind it, a user's mock in another process hears it too.
class Air {
public:
    explicit Air(const std::string& file) {
        const int fd = file.empty() ? -1 : open(file.c_str(), O_RDWR | O_CREAT, 0600);
        if (!file.empty() && (fd < 0 || ftruncate(fd, BYTES))) throw uhd::os_error("mock_usrp: cannot open " + file);
        void* memory = mmap(nullptr, BYTES, PROT_READ | PROT_WRITE, MAP_SHARED | (fd < 0 ? MAP_ANONYMOUS : 0), fd, 0);
        if (fd >= 0) close(fd);
        if (memory == MAP_FAILED) throw uhd::os_error("mock_usrp: cannot map the air");
        _blocks = static_cast<Block*>(memory);
    }
    ~Air() { munmap(_blocks, BYTES); }

    void write(int channel, Tick at, Sample value) {
        Block& block = _blocks[at / LENGTH % BLOCKS];
        if (block.number != at / LENGTH) block = Block{at / LENGTH, {}};
        block.samples[channel][at % LENGTH] = {to_wire(value.real()), to_wire(value.imag())};
    }
    Sample read(int channel, Tick at) const {
        const Block& block = _blocks[at / LENGTH % BLOCKS];
        const auto [i, q] = block.samples[channel][at % LENGTH];
        return block.number == at / LENGTH ? Sample(i, q) / float(FULL_SCALE) : Sample();
    }
    bool is_silent(Tick from, Tick to) const {
        for (Tick number = from / LENGTH; number <= to / LENGTH; number++)
            if (_blocks[number % BLOCKS].number == number) return false;
        return true;
    }

private:
    static constexpr Tick LENGTH = 256, BLOCKS = 16381;
    struct Block {
        Tick number;
        std::pair<int16_t, int16_t> samples[MOST_CHANNELS][LENGTH];
    };
    static constexpr size_t BYTES = BLOCKS * sizeof(Block);
    Block* _blocks;
};

}  // namespace mock
