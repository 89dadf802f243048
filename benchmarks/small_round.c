/* Ten OGD experts under Hedge on the unit ball, as in speed.py. */
#include <math.h>

enum { EXPERTS = 10, DIMENSION = 20 };

void play(int rounds, const float *features, const float *targets, const float *rates,
          float hedge_rate, float *losses) {
    float points[EXPERTS][DIMENSION] = {{0}}, totals[EXPERTS] = {0};
    for (int t = 0; t < rounds; t++) {
        const float *row = features + t * DIMENSION;
        float guesses[EXPERTS], least = totals[0], mass = 0, mixed = 0;
        for (int k = 1; k < EXPERTS; k++) least = fminf(least, totals[k]);
        for (int k = 0; k < EXPERTS; k++) {
            float guess = 0, weight = expf(-hedge_rate * (totals[k] - least));
            for (int i = 0; i < DIMENSION; i++) guess += points[k][i] * row[i];
            guesses[k] = guess, mass += weight, mixed += weight * guess;
        }
        float error = mixed / mass - targets[t];
        losses[t] = error * error;
        for (int k = 0; k < EXPERTS; k++) {
            float square = 0;
            totals[k] += 2 * error * guesses[k];
            for (int i = 0; i < DIMENSION; i++) {
                points[k][i] -= rates[k] * 2 * error * row[i];
                square += points[k][i] * points[k][i];
            }
            float scale = 1 / fmaxf(sqrtf(square), 1);
            for (int i = 0; i < DIMENSION; i++) points[k][i] *= scale;
        }
    }
}
