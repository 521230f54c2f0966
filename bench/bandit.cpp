// The exact value of five Bernoulli arms with uniform priors, by backward induction.
//
//     c++ -O3 -o /tmp/bandit bench/bandit.cpp && /tmp/bandit 50
//
// The order of the arms does not matter, so a state is a descending list of the arms' records.
// Fifty pulls take about a minute and 2 GB. `exact.bandit` is the same recursion, for small sizes.

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <vector>

constexpr int ARMS = 5, MOST_PULLS = 50, RECORDS = (MOST_PULLS + 1) * (MOST_PULLS + 2) / 2;

// Records are numbered by their pulls, and then by their wins.
int pulls[RECORDS];
double chance[RECORDS];
// lists[n][t][r] counts the descending lists of n records below r that have t pulls in all.
int lists[ARMS + 1][MOST_PULLS + 1][RECORDS + 1];
int state[ARMS];
std::vector<double> now, later;

// The next stage's value of the state, with one arm's record replaced by a higher one.
double after(int arm, int record, int total) {
    int place = 0;
    bool is_placed = false;
    for (int i = 0; i < ARMS; i++) {
        int own = i > arm ? state[i] : is_placed ? state[i - 1] : std::max(state[i], record);
        is_placed |= state[i] < record;
        place += lists[ARMS - i][total][own];
        total -= pulls[own];
    }
    return later[place];
}

// Appends to `now` the values of all states that share the first `arm` records, in their order.
void fill(int arm, int left, int total) {
    if (arm == ARMS) {
        double best = 0;
        for (int i = 0; i < ARMS; i++) {
            double p = chance[state[i]];
            int lost = state[i] + pulls[state[i]] + 1;
            double worth = p;
            if (!later.empty())
                worth += p * after(i, lost + 1, total + 1) + (1 - p) * after(i, lost, total + 1);
            best = std::max(best, worth);
        }
        now.push_back(best);
        return;
    }
    int fewest = (left + ARMS - arm - 1) / (ARMS - arm);
    int highest = arm ? state[arm - 1] : RECORDS - 1;
    for (int r = fewest * (fewest + 1) / 2; r <= highest && pulls[r] <= left; r++) {
        state[arm] = r;
        fill(arm + 1, left - pulls[r], total);
    }
}

int main(int count, char** words) {
    int horizon = count == 2 ? std::atoi(words[1]) : 0;
    if (horizon < 1 || horizon > MOST_PULLS) {
        std::fprintf(stderr, "pass the number of pulls, from 1 to %d\n", MOST_PULLS);
        return 1;
    }
    for (int t = 0, r = 0; t <= MOST_PULLS; t++)
        for (int wins = 0; wins <= t; wins++, r++) {
            pulls[r] = t;
            chance[r] = (wins + 1.0) / (t + 2);
        }
    std::fill_n(lists[0][0], RECORDS + 1, 1);
    for (int n = 1; n <= ARMS; n++)
        for (int t = 0; t <= MOST_PULLS; t++)
            for (int r = 0; r < RECORDS; r++) {
                int begun = pulls[r] <= t ? lists[n - 1][t - pulls[r]][r + 1] : 0;
                lists[n][t][r + 1] = lists[n][t][r] + begun;
            }
    for (int total = horizon - 1; total >= 0; total--) {
        now.clear();
        now.reserve(lists[ARMS][total][RECORDS]);
        fill(0, total, total);
        now.swap(later);
    }
    std::printf("%.9f\n", later[0]);
}
