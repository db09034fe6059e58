// A deadlock behind the C++ standard library's wrappers.
#include "common.h"

#include <array>
#include <mutex>
#include <thread>

namespace bank {

struct Account {
    long balance = 0;
    std::mutex guard;
    void pay(Account &payee);
};

std::array<Account, 3> ledger;
int arrived;

void Account::pay(Account &payee)
{
    std::unique_lock<std::mutex> ours(guard); // @holds
    meet(&arrived, 2);
    std::lock_guard<std::mutex> theirs(payee.guard); // @waits
    payee.balance++;
}

} // namespace bank

int main()
{
    std::thread other([] { bank::ledger[2].pay(bank::ledger[1]); });
    bank::ledger[1].pay(bank::ledger[2]);
    other.join();
}
