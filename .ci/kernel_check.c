/* The kernel against plain loops, with no engine, so that an emulator can run it for another processor. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "kernel.h"

enum { ROWS = 1237, VALUES = 7, LEVELS = 5 };

int main(void) {
    static double x[VALUES][ROWS];
    static int32_t codes[ROWS];
    const double *values[VALUES];
    uint32_t seed = 1;
    for (int v = 0; v < VALUES; values[v] = x[v], v++)
        for (int i = 0; i < ROWS; i++) x[v][i] = (seed = seed * 1664525 + 1013904223) / 4e9 - 0.5;
    for (int i = 0; i < ROWS; i++) codes[i] = i * i % 11 % LEVELS;

    /* Value 1 weighs the products of the other six: in all, and by level. */
    const char *plan = "7; 1 5; 1 0 0 6 2 3 4 5 6 7 6 2 3 4 5 6 7; 1 0 1 0 6 2 3 4 5 6 7 6 2 3 4 5 6 7";
    const char *instructions = choose_instructions();
    Moments state = {0};
    if (moments_begin(&state, plan, strlen(plan))) return 1;
    moments_add(&state, &(Rows){values, (const int32_t *[]){codes}, ROWS});
    double worst = 0;
    for (int at = 0; at < 36 * (1 + LEVELS); at++) {
        double known = 0;
        for (int i = 0; i < ROWS; i++)
            if (at < 36 || codes[i] == at / 36 - 1) known += x[0][i] * x[1 + at % 36 / 6][i] * x[1 + at % 6][i];
        if (!(fabs(state.sums[at] - known) <= worst)) worst = fabs(state.sums[at] - known);
        if (isnan(worst)) break;
    }
    moments_end(&state);
    printf("the %s kernel is within %.1g of plain loops\n", instructions, worst);
    return !(worst < 1e-12);
}
